"""Sweeps that a study file describes, run piece by piece into a folder."""
