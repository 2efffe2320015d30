"""Open a model by catalogue name or path."""

import os

from .errors import ModelError, shorten
from .model import Model
from .modelfile import catalogue_names, locate, read_model_file


def load(model: str | os.PathLike[str]) -> Model:
    """Open a catalogue model, as in `load("spar")`, or a model file, as in `load("town.toml")`."""
    if not isinstance(model, str | os.PathLike):
        raise ModelError(f"load takes a catalogue name or a path, not {shorten(model)}.")
    return read_model_file(locate(os.fspath(model)))


def models() -> list[str]:
    """The names in the catalogue."""
    return catalogue_names()
