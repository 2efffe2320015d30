"""The only layer that chooses an engine: simulate and compare."""
