"""What a reader is given: a file's text, and the same as rows of numbers."""

import re
from array import array
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.files.text import fault, is_number, number, numbered

TEXT = 0
"""The width of a row that holds more than numbers."""

_NUMBERS = re.compile(r"[-+−\d\s.,;eEdD]+")


@dataclass(frozen=True, eq=False)
class Rows:
    """The lines that hold more than a comment. A comment runs from # or !, or is a line that starts with ;."""

    path: Path
    lines: Indices
    widths: Indices
    starts: Indices
    values: Array
    words: dict[int, list[str]]
    """Of the rows of text."""
    comments: dict[int, list[str]]
    """The comment lines above a row."""

    def __len__(self) -> int:
        return len(self.lines)

    def width(self, row: int) -> int:
        """-1 past the end."""
        return int(self.widths[row]) if row < len(self) else -1

    def numbers(self, row: int) -> Array:
        return self.values[self.starts[row] : self.starts[row] + self.widths[row]]

    def text(self, row: int) -> str:
        if row >= len(self):
            return ""
        return " ".join(self.words.get(row) or (f"{value:.12g}" for value in self.numbers(row)[:20]))

    def first(self, row: int) -> float:
        """The number that a row holds alone, or before a remark. NaN if there is none."""
        words = self.words.get(row, [])
        if self.width(row) == 1:
            return float(self.numbers(row)[0])
        return number(words[0]) if words and is_number(words[0]) and not is_number(words[1]) else np.nan

    def whole(self, row: int, what: str, allowed: range = range(10**12)) -> int:
        value = self.first(row)
        if not value.is_integer() or int(value) not in allowed:
            raise self.expected(row, what)
        return int(value)

    def run(self, start: int, width: int) -> int:
        """Where the rows of this width end."""
        other = self.widths[start:] != width
        return start + int(np.argmax(other)) if other.any() else max(len(self), start)

    def block(self, rows: Indices, width: int, what: str) -> Array:
        """These rows, which must all have this width."""
        if (wrong := self.widths[rows] != width).any():
            raise self.misfit(int(rows[np.argmax(wrong)]), width, what)
        return np.take(self.values, self.starts[rows, None] + np.arange(width))

    def misfit(self, row: int, width: int, what: str) -> InputError:
        if row in self.words and self.width(row) < width:
            word = next(word for word in self.words[row] if not is_number(word))
            return self.fault(row, f"{word[:40]!r} is not a number; expected {width} values ({what})")
        return self.expected(row, f"{width} values ({what})")

    def expected(self, row: int, what: str) -> InputError:
        if row >= len(self):
            return self.fault(row, f"the file ends where it should have {what}")
        return self.fault(row, f"expected {what}, found {self.text(row)[:60]!r}")

    def fault(self, row: int, cause: str) -> InputError:
        return fault(self.path, int(self.lines[min(row, len(self) - 1)]), cause)


@dataclass(frozen=True, eq=False)
class Source:
    path: Path
    text: str
    select: str | None = None
    """The name of the set of readings that is wanted, if the file holds several."""

    @cached_property
    def head(self) -> Rows:
        """The first rows, which hold a format's header."""
        return self._scan(60)

    @cached_property
    def rows(self) -> Rows:
        return self._scan(None)

    @cached_property
    def _comma(self) -> str:
        """A comma separates, unless no number has a point and every word could be a number with a decimal comma."""
        lines = [line for _, line in islice(numbered(self.text), 30_000) if _NUMBERS.fullmatch(line)]
        text = "\n".join(lines) + "\n"
        separates = "." in text or re.search(r",\D|,\d+,", text) or not re.search(r"\d[ \t;]+[-−\d]", text)
        return " " if separates else "."

    def _scan(self, limit: int | None) -> Rows:
        lines, widths, values = array("q"), array("q"), array("d")
        words: dict[int, list[str]] = {}
        comments: dict[int, list[str]] = {}
        comma = self._comma if "," in self.text else " "
        for line, content in numbered(self.text):
            data = content.partition("#")[0].partition("!")[0]
            found = data.replace(",", comma).replace(";", " ").replace('"', " ").split()
            if not found or (data[0] == ";" and not is_number(found[0])):
                if "#" in content:
                    comments.setdefault(len(lines), []).append(content.partition("#")[2])
                continue
            try:
                row = list(map(number if "_" in data else float, found))
            except ValueError:
                row = [number(word) for word in found] if all(map(is_number, found)) else []
            if not row:
                words[len(lines)] = found
            values.extend(row)
            widths.append(len(row))
            lines.append(line)
            if len(lines) == limit:
                break
        sizes = np.array(widths)
        return Rows(self.path, np.array(lines), sizes, np.cumsum(sizes) - sizes, np.frombuffer(values), words, comments)
