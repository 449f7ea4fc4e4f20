"""Unbiased estimates of the likelihood of any model with stages, by annealed importance sampling (Neal, 2001)."""
