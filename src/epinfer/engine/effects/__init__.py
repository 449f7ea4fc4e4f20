"""Effects and random walks: unknowns that are many, and that follow a law whose parameters are unknown too."""
