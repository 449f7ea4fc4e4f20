"""`final-size`: how many of each type were infected in one outbreak."""
