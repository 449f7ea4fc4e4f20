"""Inference that knows no epidemiology: the runner, its diagnostics, proposals and maximisation."""
