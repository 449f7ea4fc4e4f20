"""What the user wrote: the model file, its formulas and its distributions."""
