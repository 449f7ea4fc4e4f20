"""Rates between pairs of individuals, for any study that has them."""
