"""Outbreaks as numbers of individuals: their exact simulation, and the particle filter that gives their likelihood."""
