"""Read a text file as people save it: with or without a byte-order mark, in UTF-8, UTF-16 or UTF-32."""

import codecs
from pathlib import Path

from .errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int, legacy: str | None = None) -> str:
    """The file's text with plain line ends. `legacy` is an encoding to use where UTF-8 does not fit."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > limit:
        raise ModelError(f"{path}: is past the size limit of {limit / 1e6:g} MB for this kind of file.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        try:
            text = data.decode(legacy or encoding)
        except (UnicodeDecodeError, LookupError):
            line = data.count(b"\n", 0, error.start) + 1
            raise ModelError(f"{path}: line {line} is not valid {encoding.upper()}. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """A user's text with a space for each control code."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
