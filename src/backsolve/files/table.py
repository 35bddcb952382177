"""The one reader of tables: CSV, TSV, columns between spaces, and xlsx."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.files import headers
from backsolve.files.sheets import read_sheets
from backsolve.files.text import fault, is_number, number, numbered

_SEPARATORS = "\t;,| "
_TITLE_ROWS, _PREAMBLE_ROWS = 100, 20_000
_RULE = re.compile(r"[-=_*]{5}")
_ABSENT = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "*"}
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "t", "x"), True) | dict.fromkeys(
    ("0", "false", "no", "n", "f", ""), False
)
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])?|\S+')  # a unit in brackets stays with its name
_REMARK = re.compile(r"!|#(?![\d.]|N/A|[A-Z/0]+[!?])")  # but not a well named #1, nor a spreadsheet's error
_DOUBTFUL = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")

_Header = tuple[int, str, list[str], dict[str, list[tuple[int, str]]]]
"""Its line, its separator, its cells, and the columns that bear each name."""


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were asked for and found, under the names by which they were asked for."""

    path: Path
    lines: Indices
    """The file's line of each row."""
    units: dict[str, str]
    """As the header gives them; empty if it gives none."""
    _cells: dict[str, Any]
    _separator: str
    unread: tuple[str, ...] = ()
    """The headers of the other columns that hold numbers, unless those are all zero."""
    trailer: int | None = None
    """The line from which something else follows the table."""
    headers: dict[str, str] = field(default_factory=dict)
    """What the file calls each column. It is empty if the file has no header."""
    others: dict[str, list[str]] = field(default_factory=dict)
    """The cells of every other column that is not empty, by its header. Only `read_table` keeps them."""
    notes: tuple[str, ...] = ()
    """What was assumed about the columns."""

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, chosen: Mask | Indices) -> "Table":
        cells = {name: column[chosen] for name, column in self._cells.items()}
        others = {header: np.array(column, dtype="T")[chosen].tolist() for header, column in self.others.items()}
        return replace(self, lines=self.lines[chosen], _cells=cells, others=others)

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, f"{self.path.name}: {note}"))

    def without(self, name: str) -> "Table":
        return replace(self, _cells={other: cells for other, cells in self._cells.items() if other != name})

    def with_texts(self, name: str, cells: Sequence[str]) -> "Table":
        return replace(self, _cells=self._cells | {name: np.array(cells, dtype="T")})

    def texts(self, name: str) -> list[str]:
        return list(self._cells[name].tolist())

    def numbers(self, name: str, missing: bool = False, infinite: bool = False) -> Array:
        """A column's numbers. 3% is 0.03, unless the header says % too.

        With `missing`, a cell that is empty or says NaN or n/a gives NaN. Only with `infinite` may a cell say inf.
        """
        try:
            values: Array | None = self._cells[name].astype(float)
        except ValueError:
            values = None
        if values is None or "," in self._decimal_marks:
            values = np.array([self._number(name, row, cell) for row, cell in enumerate(self.texts(name))])
        if (wrong := (np.isinf(values) & (not infinite)) | (np.isnan(values) & (not missing))).any():
            cell = self._cells[name][row := int(np.argmax(wrong))]
            raise self.fault(row, f"{cell[:40]!r} in column {name} is not a number" if cell else f"{name} is empty")
        return values

    def flags(self, name: str) -> Mask:
        """Yes or no, true or false, 1 or 0. An empty cell is no."""
        words = [_flag_word(cell) for cell in self.texts(name)]
        if (row := next((i for i, word in enumerate(words) if word not in _FLAGS), None)) is not None:
            raise self.fault(row, f"{words[row][:40]!r} in column {name} is neither 1 nor 0")
        return np.array([_FLAGS[word] for word in words])

    def scale(self, name: str, factors: Mapping[str, float], default: float = 1.0) -> float:
        """The factor of a column's unit, or `default` if the header gives none."""
        unit = headers.plain_unit(self.units[name])
        if unit and unit not in factors:
            raise InputError(f"{self.path}: {name} is in {self.units[name]!r}, but must be in {', '.join(factors)}")
        return factors[unit] if unit else default

    def fault(self, row: int, cause: str) -> InputError:
        return fault(self.path, int(self.lines[row]), cause)

    def _number(self, name: str, row: int, cell: str) -> float:
        if cell.casefold() in _ABSENT:
            return np.nan
        word = cell.removesuffix("%").rstrip()
        scale = 0.01 if word != cell and headers.plain_unit(self.units[name]) != "%" else 1.0
        if _DOUBTFUL.fullmatch(word):
            if self._decimal_marks != {word[-4]} and ("," in word or "," in self._decimal_marks):
                cause = f"in {cell!r} the {word[-4]!r} could mark decimals or thousands"
                raise self.fault(row, f"{cause}; save column {name} with one decimal mark and no thousands marks")
        elif grouped := _GROUPED.fullmatch(word):
            word = word.replace(grouped[1], "")
        try:
            return scale * number(word)
        except ValueError:
            raise self.fault(row, f"{cell[:40]!r} in column {name} is not a number") from None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that are surely decimal somewhere in the table."""
        sure = re.compile(
            r"[-+−]?(?:(?:\d{4,}|0|[\d.,]+[.,]\d{3})?(?=[.,]\d+\b)|\d+(?![.,]\d{3}$))([.,])\d+(?:[eEdD].*|%)?"
        )
        cells = (cell for column in self._cells.values() for cell in column[:1000].tolist() if len(cell) < 40)
        found = (sure.fullmatch(cell) for cell in cells)
        marks = {match[1] for match in found if match and match[0].count(match[1]) == 1}
        commas = any(np.strings.count(column, ",").any() for column in self._cells.values()) if not marks else False
        return {","} if commas and self._separator == ";" else marks


def _flag_word(cell: str) -> str:
    return cell.casefold().removesuffix(".0").removesuffix(",0")


def are_flags(cells: Sequence[str]) -> bool:
    return all(_flag_word(cell) in _FLAGS for cell in cells)


def is_numeric(cells: Sequence[str]) -> bool:
    """Whether most of the cells that are not empty hold numbers."""
    given = [cell.removesuffix("%").replace(" ", "") for cell in cells[:1000] if cell.casefold() not in _ABSENT]
    return 2 * sum(is_number(cell) or bool(_GROUPED.fullmatch(cell)) for cell in given) > len(given)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    unnamed: Sequence[Sequence[str]] = (),
) -> Table:
    """The table whose header has the `required` names, whatever their letter case, spaces and units.

    `aliases` maps other headers to those names. `unnamed` lists the columns of the forms that need no header.
    The columns that are left over are kept as its `others`, for `columns.account`.
    """
    sheets = read_sheets(path)
    for sheet in sheets:
        if (table := find_table(path, sheet, required, optional, aliases, others=True)) is not None:
            return table
    if (table := unnamed_table(path, sheets[0], unnamed)) is not None:
        return table
    rows = [(line, cells) for line, _, cells in _first_rows(sheets[0])]
    if not rows:
        raise InputError(f"{path} is empty")
    found = [headers.match(cells, [*required, *optional], aliases or {}) for _, cells in rows]
    ranks = [
        (not set(required) <= set(names), len(names), -line, len(cells))
        for (line, cells), names in zip(rows, found, strict=True)
    ]
    best = max(range(len(rows)), key=ranks.__getitem__)
    (line, cells), lacking = rows[best], [name for name in required if name not in found[best]]
    known = {column for columns in found[best].values() for column, _ in columns}
    unknown = {headers.key(cell[:40]): cell[:40] for column, cell in enumerate(cells[:200]) if column not in known}
    near = [(unknown[key], name) for name in lacking for key in get_close_matches(name, unknown, n=1)]
    hint = f"; by {near[0][0]!r} did you mean {near[0][1]!r}?" if near else ""
    raise fault(path, line, f"the header has no column {', '.join(lacking)}; it has {', '.join(cells)[:200]!r}{hint}")


def find_table(
    path: Path,
    text: str,
    required: Sequence[str],
    optional: Sequence[str],
    aliases: Mapping[str, str] | None = None,
    trailer: bool = False,
    others: bool = False,
) -> Table | None:
    """The table in this text whose header has the `required` names, or None if there is none.

    With `trailer`, words that follow a blank line or a rule of dashes end the table, and are no error.
    With `others`, the cells of the columns that were not asked for are kept too.
    """
    candidates = _headers(text, required, optional, aliases or {})
    if not candidates:
        return None

    def merit(candidate: _Header) -> tuple[bool, int, bool, bool]:
        """A title may use the names as words, and a name may hold a separator."""
        line, separator, cells, found = candidate
        below = (row for _, row in _rows(path, text, line, separator) if "".join(row).strip())
        try:
            even = (
                row for row in islice(below, 2) if len(row) >= len(cells) and not "".join(row[len(cells) :]).strip()
            )
            fits = any(any(map(is_number, row)) for row in even)
        except InputError:
            fits = False
        return fits, len(found), separator != " ", len(found) == len(cells)

    line, separator, cells, found = max(candidates, key=merit) if len(candidates) > 1 else candidates[0]
    for name, columns in found.items():
        if len(columns) > 1:
            raise fault(path, line, f"columns {columns[0][0] + 1} and {columns[1][0] + 1} are both {name}")
    below = [content for _, content in islice(numbered(text), line - 1, line + 1)]
    if below[0].startswith("#") and separator not in below[-1] and len(below[-1].split()) == len(cells):
        separator = " "  # a remark that lists the columns, above numbers between spaces
    elif others and separator == " " and len(below[-1].split()) != len(cells) and _split_alike(below):
        return None  # the names are only words within longer headers
    picks = {name: columns[0] for name, columns in found.items()}
    table = _body(path, text, line, separator, cells, picks, trailer, others)
    return replace(table, headers={name: cells[column] for name, (column, _) in picks.items()})


def _split_alike(lines: Sequence[str]) -> bool:
    """Whether these lines have as many cells each, between a separator that is no space."""
    return any(lines[0].count(mark) == lines[-1].count(mark) > 0 for mark in _SEPARATORS.strip(" "))


def has_header(text: str, required: Sequence[str], aliases: Mapping[str, str]) -> bool:
    return bool(_headers(text, required, (), aliases))


def _headers(text: str, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, str]) -> list[_Header]:
    """The lines above the data that have the names."""
    candidates: list[_Header] = []
    for line, separator, cells in _first_rows(text):
        if candidates and line > candidates[-1][0] and 2 * sum(map(is_number, cells)) > len(cells) > 1:
            break
        found = headers.match(cells, [*required, *optional], aliases)
        if found and all(name in found for name in required):
            candidates.append((line, separator, cells, found))
    return candidates


def unnamed_table(path: Path, text: str, forms: Sequence[Sequence[str]]) -> Table | None:
    """Rows of numbers, perhaps below their count, or below a title that is too short or long to be their header."""
    remarks = {line for line, content in islice(numbered(text), 1000) if _REMARK.match(content.lstrip())}
    rows = [row for row in _first_rows(text) if row[0] not in remarks]
    # Spaces come before commas here, for "1,5 2,5" is two numbers.
    for line, separator, cells in sorted(rows, key=lambda row: (row[0], "\t;| ,".index(row[1]))):
        names = next((form for form in forms if len(form) == len(cells)), None)
        if not names or not all(map(is_number, cells)):
            continue
        above = [[cell for cell in words if cell] for at, way, words in rows if at < line and way in (separator, " ")]
        counts = [words[0] for words in above if len(words) == 1 and words[0].isdecimal()]
        titles = [words for at, way, words in rows if at < line and way == separator]
        if any(sum(map(bool, words)) == len(names) or (len(words) > 1 and is_number(words[-1])) for words in titles):
            return None
        table = _body(path, text, line - 1, separator, names, {name: (i, "") for i, name in enumerate(names)})
        if counts and counts[-1].lstrip("0") != str(len(table)):
            raise InputError(f"{path}: {counts[-1][:20]} rows are declared, but there are {len(table)}")
        return table
    return None


def _header_lines(text: str) -> Iterator[tuple[int, str]]:
    """The first lines; after a long preamble, the two lines above each of the first runs of numbers."""
    lines = ((line, content) for line, content in numbered(text) if content.strip(_SEPARATORS))
    above: deque[tuple[int, str]] = deque(maxlen=2)
    room = 15_000  # characters
    for line, content in islice(lines, _TITLE_ROWS):
        yield line, content
        if (room := room - len(content)) < 0:
            break
    for line, content in islice(lines, _PREAMBLE_ROWS):
        words = re.split(r"[\s;,|]+", content[:200].strip(_SEPARATORS))
        if not 2 * sum(map(is_number, words)) > len(words) > 2:
            above.append((line, content))
        elif above:
            yield from (*above, (line, content))
            above.clear()


def _first_rows(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """The lines that could be the header, split in each way."""
    room = 45_000  # characters
    for line, content in _header_lines(text):
        if room < 0:
            return
        room -= len(content)
        for separator in _SEPARATORS:
            if separator == " ":
                cells = [word.strip('"') for word in _WORD.findall(content[:20_000].strip().removeprefix("# "))]
            elif separator in content:
                cells = [
                    c.strip() for c in next(csv.reader([content[:20_000]], delimiter=separator, skipinitialspace=True))
                ]
            else:
                continue
            if cells:
                yield line, separator, cells
        if (
            all(is_number(word) for word in re.split(r"[\s;,|]+", content.strip(_SEPARATORS), maxsplit=6)[:6])
            and line > 20
        ):
            return


def _rows(path: Path, text: str, after: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = islice(numbered(text), after, None)
    if separator == " ":
        for line, content in lines:
            quoted = '"' in content
            yield line, [w.strip('"') for w in re.findall(r'"[^"]*"|\S+', content)] if quoted else content.split()
        return
    reader = csv.reader(
        (content + "\n" for _, content in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    start = after + 1
    try:
        for cells in reader:
            yield start, cells
            start = after + reader.line_num + 1
    except csv.Error as error:
        raise fault(path, start, f"the quotes do not pair up, or a cell is too long ({error})") from None


def _is_prose(cells: Sequence[str], header: Sequence[str], picked: int) -> bool:
    """Whether a row is neither one of numbers, of which `picked` columns are read, nor the header again."""
    count = sum(map(is_number, cells))
    few = not count or (2 * count < min(picked, 6) and len(cells) != len(header))
    return few and not is_number(cells[0]) and [cell.strip() for cell in cells] != list(header)


def _body(
    path: Path,
    text: str,
    after: int,
    separator: str,
    header: Sequence[str],
    columns: dict[str, tuple[int, str]],
    trailer: bool = False,
    others: bool = False,
) -> Table:
    picks, units = [column for column, _ in columns.values()], {name: unit for name, (_, unit) in columns.items()}
    names, width = [header[column] for column in picks], len(header)
    lines: list[int] = []
    blocks, batch = [], []
    undecided, unread = {column for column in range(width) if header[column]} - set(picks), []
    left: dict[int, list[str]] = {column: [] for column in range(width) if others and column not in picks}
    gap, end = False, None
    for line, cells in _rows(path, text, after, separator):
        if not "".join(cells).strip() or (trailer and _RULE.match(cells[0].lstrip())):
            gap = True
            continue
        if _REMARK.match(cells[0]):
            continue
        if trailer and gap and lines and _is_prose(cells, header, len(picks)):
            end = line
            break
        gap = False
        if cells[0].strip(" :").casefold() in ("total", "sum", "mean", "average"):
            raise fault(path, line, f"this row is a {cells[0].strip(' :').casefold()}, and no datum; remove it")
        if len(cells) != width:
            if separator == " " or "".join(cells[width:]).strip():
                heading = f", below the header {' '.join(header)[:200]!r}" * (others and not lines)
                raise fault(path, line, f"expected {width} cells, found {len(cells)}{heading}")
            cells += [""] * (width - len(cells))
        picked = [cells[column].strip() for column in picks]
        if picked == names:  # the header again, where files were joined
            continue
        if not lines and any(picked) and all(headers.is_unit(cell) for cell in picked if cell) and len(picks) > 1:
            units |= {
                name: cell.strip("()[]-") for name, cell in zip(columns, picked, strict=True) if cell.strip("()[]-")
            }
            continue
        for column in [column for column in undecided if cells[column].strip("0.,-+ ")]:
            if is_number(cell := cells[column].strip().removesuffix("%")) or cell.casefold() not in _ABSENT:
                undecided.remove(column)
                unread += [column] * is_number(cell)
        for column, kept in left.items():
            kept.append(cells[column].strip())
        lines.append(line)
        batch.append(picked)
        if len(batch) == 4096:
            blocks.append(np.array(batch, dtype="T"))
            batch = []
    if not lines:
        raise fault(path, after, "there are no rows below the header")
    table = np.concatenate([*blocks, np.array(batch, dtype="T").reshape(-1, len(picks))])
    rest: dict[str, list[str]] = {}
    for column, kept in left.items():
        if any(kept):
            name = header[column] or f"column {column + 1}"
            rest[f"{name} (column {column + 1})" if name in rest else name] = kept
    numeric = tuple(header[column] for column in sorted(unread))
    by_name = dict(zip(columns, table.T, strict=True))
    return Table(path, np.array(lines), units, by_name, separator, numeric, end, others=rest)
