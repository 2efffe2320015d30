"""What every engine shares: models, expressions, files, seeds and results."""

from . import sources as sources  # first, so that it sees the files as they are when the rest is imported
