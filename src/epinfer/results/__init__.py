"""The result of a fit: its summary, its run folder and its printed form."""
