"""The model of an outbreak: its population, the progression of the disease, and transmission."""
