"""The model files of the catalogue."""
