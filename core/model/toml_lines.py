"""Find the line of a model file on which an entry stands, so that an error can point to it.

Python's TOML parser returns the values and forgets where they were. So when an entry is refused, `key_lines` goes
through the text a second time. The text is known to be valid TOML by then, and only its keys and brackets matter.

A *path* is the keys that lead to an entry, such as ("agents", "traits", "dose"). An item of a list has its position,
counted from 0, as its key.
"""

import re
import tomllib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

KeyPath = tuple[str, ...]

_TOKEN = re.compile(
    r"""
      \#[^\n]*                                     # a comment
    | "{3} (?: [^\\] | \\. )*? "{3,5}              # text on several lines, which may itself end in quotes
    | '{3} .*? '{3,5}
    | " (?: [^"\\] | \\. )* "                      # text on one line, or a quoted key
    | ' [^']* '
    | [\[\]{}=,.\n]
    | [^\[\]{}=,.\s\#"']+                          # a bare key, or a part of a number or of a date
    """,
    re.VERBOSE | re.DOTALL,
)


@dataclass
class FileTexts:
    """The text of a model file and of those that it extends, by name, and the file that last set each path."""

    texts: dict[str, str] = field(default_factory=dict)
    set_by: dict[KeyPath, str] = field(default_factory=dict)

    def line_note(self, path: Sequence[str], opened: str, *, with_name: bool = False) -> str:
        """Write the end of a message, such as " (at line 12)".

        It names the file too, unless that was `opened`. `with_name` is for a message that speaks of another file.
        """
        files = [self.set_by[part] for part in _longest_first(path) if part in self.set_by]
        file = files[0] if files else opened
        return line_note(self.texts[file], path, file=None if file == opened and not with_name else file)


def line_note(text: str, path: Sequence[str], file: str | None = None) -> str:
    """Point to the line of an entry, in the words of the TOML parser's own errors.

    A key that is missing gets the line of the table that lacks it. If there is no such table, the note is empty.

    >>> line_note("[parameters]\\nmu = 0.1\\nzeta = { range = [0, 1] }", ["parameters", "zeta", "value"])
    ' (at line 3)'
    """
    lines = key_lines(text)
    for part in _longest_first(path):
        if part in lines:
            return f" (at line {lines[part]})" if file is None else f" (at line {lines[part]} of {file})"
    return ""


def _longest_first(path: Sequence[str]) -> list[KeyPath]:
    """List a path, and then the path of each table that it lies in."""
    return [tuple(path[:length]) for length in range(len(path), 0, -1)]


def key_lines(text: str) -> dict[KeyPath, int]:
    """Map every path in a valid TOML text to the line on which it first appears, counted from 1."""
    scanner = _Scanner(text)
    scanner.read_document()
    return scanner.lines


class _Token(NamedTuple):
    text: str
    line: int


class _Scanner:
    """Takes the tokens of a TOML text from the front, one part of the grammar at a time, and fills in `lines`."""

    def __init__(self, text: str) -> None:
        self.lines: dict[KeyPath, int] = {}
        self.tokens: deque[_Token] = deque()
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self.tokens.append(_Token(token, line))
            line += token.count("\n")

    def read_document(self) -> None:
        """Read the headings, and the `key = value` pairs under each."""
        table: KeyPath = ()
        while self._skip("\n", "]"):
            if self.tokens[0].text == "[":
                self._skip("[")
                table = self._read_key((), until="]")
            else:
                self._read_value(self._read_key(table, until="="))

    def _skip(self, *marks: str) -> bool:
        """Pass over any of these marks, and say whether a token is left."""
        while self.tokens and self.tokens[0].text in marks:
            self.tokens.popleft()
        return bool(self.tokens)

    def _read_key(self, table: KeyPath, until: str) -> KeyPath:
        """Read a key, which may be dotted or quoted, and the mark that ends it. Return its whole path."""
        path = table
        while (token := self.tokens.popleft()).text != until:
            if token.text != ".":
                is_quoted = token.text.startswith(('"', "'"))
                path += (tomllib.loads(f"key = {token.text}")["key"] if is_quoted else token.text,)
                self.lines.setdefault(path, token.line)
        return path

    def _read_value(self, path: KeyPath) -> None:
        """Read an inline table, a list, or a plain value."""
        opening = self.tokens.popleft().text
        if opening == "{":
            while self._skip(",", "\n") and self.tokens[0].text != "}":
                self._read_value(self._read_key(path, until="="))
            self.tokens.popleft()
        elif opening == "[":
            position = 0
            while self._skip(",", "\n") and self.tokens[0].text != "]":
                item = (*path, str(position))
                self.lines.setdefault(item, self.tokens[0].line)
                self._read_value(item)
                position += 1
            self.tokens.popleft()
        else:
            while self.tokens[0].text not in (",", "]", "}", "\n"):
                self.tokens.popleft()
