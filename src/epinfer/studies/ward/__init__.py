"""`ward`: colonisation in a hospital, seen through imperfect swabs."""
