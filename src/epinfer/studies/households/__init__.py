"""`households`: how many were infected in each of many households."""
