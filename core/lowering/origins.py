"""Say which file, entry and line is at fault when something in a model is wrong."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from opioidsim.core.errors import ModelError, shorten
from opioidsim.core.model.toml_lines import FileTexts

MAX_NAME_LENGTH = 100


@dataclass(frozen=True)
class Origins:
    """Where the entries of a model came from, so that an error can name the right file.

    `file` is the one that was opened. `inherited` has the entries that it took over through `extends`: it maps a path
    such as ("parameters", "zeta") to the file that last set that entry.

    `files` has their text while they are being loaded, so that an error can name its line. A finished model does not
    keep it, since a mistake in a changed copy of that model is on no line of any file.
    """

    file: str
    inherited: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    files: FileTexts | None = None

    def where(self, path: Sequence[str], blame: Iterable[str] = ()) -> str:
        """Name the file and the entry at a path of keys, as in "town.toml: transitions.treat.rate".

        For an inherited entry, this names the file that it came from. The exception is when the opened file sets one
        of the parameters in `blame`, which are those that the entry uses. That change is then the likelier cause.
        """
        entry = ".".join(_printable_key(key) for key in path)
        parent_file = self.inherited.get(tuple(path[:2]))
        if parent_file is not None and all(("parameters", key) in self.inherited for key in blame):
            return f"{parent_file} (extended by {self.file}): {entry}"
        return f"{self.file}: {entry}" if entry else self.file

    def line_note(self, path: Sequence[str]) -> str:
        """Write the end of a message about an entry, such as " (at line 12)". It is empty if there is no line."""
        return "" if self.files is None else self.files.line_note(path, self.file)

    def error(self, path: Sequence[str], message: str) -> ModelError:
        """Make the error for an entry, with its file and its path before the message, and its line after it."""
        return ModelError(f"{self.where(path)}: {message}{self.line_note(path)}")

    @contextlib.contextmanager
    def errors_at(self, *path: str) -> Iterator[None]:
        """Turn any ModelError in the block into an error for the entry at this path."""
        try:
            yield
        except ModelError as error:
            raise self.error(path, str(error)) from None

    def without_lines(self) -> "Origins":
        """Copy these origins without the text of the files."""
        return Origins(self.file, self.inherited)


def _printable_key(key: str) -> str:
    return key if key.isprintable() and len(key) < MAX_NAME_LENGTH else shorten(key)
