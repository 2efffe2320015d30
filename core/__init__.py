"""What every engine shares: models, expressions, files, seeds and results."""
