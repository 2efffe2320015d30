"""Fit a model to observations."""
