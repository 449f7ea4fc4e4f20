"""Markov chains for a model in the shorthand: its plan, its starts and its results."""
