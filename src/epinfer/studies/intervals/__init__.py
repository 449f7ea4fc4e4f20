"""`intervals`: the days between the two cases of households of two."""
