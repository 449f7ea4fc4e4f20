"""Histories through any graph of stages: how they are held, how they are scored against the data, and their moves."""
