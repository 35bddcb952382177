"""The unified format of BERT and pyGIMLi: electrodes, readings and optionally topography.

Each block is a count, a comment that names the columns, and the rows. Electrodes count from 1; 0 is a pole.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.text import fault, number, read_text
from backsolve.physics.resistivity.survey import Survey

_ALIASES = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "ra": "rhoa", "rho_a": "rhoa", "error": "err"}
_UNITS = {
    **dict.fromkeys(("x", "y", "z"), {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}),  # noqa: RUF024
    "u": {"v": 1.0, "mv": 1e-3, "uv": 1e-6},
    "i": {"a": 1.0, "ma": 1e-3, "ua": 1e-6},
    "r": {"ohm": 1.0},
    "rhoa": {"ohmm": 1.0, "ohm.m": 1.0, "ohm*m": 1.0},
    "err": {"%": 0.01},
}


@dataclass(frozen=True)
class _Block:
    columns: dict[str, Array]
    lines: list[int]


class _Reader:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._rows: list[tuple[int, list[str], list[str]]] = []  # line, words, and the comments above
        comments: list[str] = []
        for line, content in enumerate(text.split("\n"), 1):
            data, _, comment = content.partition("#")
            if data.strip():
                self._rows.append((line, data.split(), comments))
                comments = []
            elif comment:
                comments.append(comment)
        self._next = 0

    @property
    def line(self) -> int | None:
        """The next line that holds more than a comment."""
        return self._rows[self._next][0] if self._next < len(self._rows) else None

    def block(self, what: str, needed: set[str], unnamed: dict[int, str]) -> _Block:
        if self.line is None:
            raise InputError(f"{self.path}: the file ends where the number of {what} should be")
        line, words, _ = self._rows[self._next]
        if len(words) != 1 or not (words[0].isascii() and words[0].isdigit() and len(words[0]) < 12):
            hint = "is the count above too small?" if self._next else "is this the unified format?"
            raise fault(self.path, line, f"expected the number of {what}, found {' '.join(words)[:40]!r}; {hint}")
        count = int(words[0])
        rows = self._rows[self._next + 1 : self._next + 1 + count]
        self._next += 1 + count
        names = self._names(rows[0], needed, unnamed) if rows else []
        values = np.empty((len(rows), len(names)))
        for index, (at, words, _) in enumerate(rows):
            if len(words) != len(names):
                hint = f"; line {line} declares {count} {what}, but there are {index}" if len(words) == 1 else ""
                raise fault(
                    self.path,
                    at,
                    f"expected {len(names)} values ({' '.join(names)}), found {len(words)}{hint}",
                )
            for column, word in enumerate(words):
                try:
                    values[index, column] = number(word)
                except ValueError:
                    raise fault(self.path, at, f"{word[:40]!r} in column {names[column]} is not a number") from None
        if len(rows) < count:
            raise fault(self.path, line, f"{count} {what} are declared, but the file ends after {len(rows)}")
        columns: dict[str, Array] = {}
        for label, column_values in zip(names, values.T, strict=True):
            name, _, unit = label.partition("/")
            name = _ALIASES.get(name, name)
            scale = _UNITS[name].get(unit) if unit and name in _UNITS else 1.0
            if scale is None or name in columns:
                cause = "has a unit that is not known" if scale is None else "stands twice"
                raise fault(self.path, rows[0][0] - 1, f"the column {label} {cause}")
            columns[name] = scale * column_values
        return _Block(columns, [row[0] for row in rows])

    def _names(self, row: tuple[int, list[str], list[str]], needed: set[str], unnamed: dict[int, str]) -> list[str]:
        line, words, comments = row
        for comment in reversed(comments):
            labels = comment.partition("#")[0].lower().split()
            names = {_ALIASES.get(label.partition("/")[0], label.partition("/")[0]) for label in labels}
            if needed <= names:
                return labels
        if len(words) not in unnamed:
            example = "# x z" if "x" in needed else "# a b m n rhoa err"
            raise fault(self.path, line, f"a comment that names the columns, such as '{example}', must come first")
        return unnamed[len(words)].split()

    def points(self, what: str) -> Array:
        block = self.block(what, {"x"}, {2: "x z", 3: "x y z"})
        zeros = np.zeros(len(block.lines))
        points = np.column_stack([block.columns.get(axis, zeros) for axis in "xyz"])
        if not np.isfinite(points).all():
            raise fault(
                self.path,
                block.lines[np.argmin(np.isfinite(points).all(axis=1))],
                "a coordinate is not finite",
            )
        return points if "z" in block.columns else points[:, [0, 2, 1]]  # in "x y", y is the height


def read_unified(path: Path) -> Survey:
    reader = _Reader(path, read_text(path))
    electrodes = reader.points("electrodes")
    data = reader.block("readings", {"a", "m"}, {4: "a b m n"})
    if not data.lines:
        raise InputError(f"{path}: the file has no readings")
    topography = reader.points("topography points") if reader.line else np.empty((0, 3))
    if reader.line:
        raise fault(path, reader.line, "there is more after the last block; is a count too small?")

    columns, notes = data.columns, []
    readings = np.column_stack([columns.get(name, np.zeros(len(data.lines))) for name in "abmn"])
    known = (readings == np.round(readings)) & (readings >= 0) & (readings <= len(electrodes))
    if not known.all():
        row, column = np.argwhere(~known)[0]
        cause = f"electrode {readings[row, column]:g} does not exist; there are {len(electrodes)}"
        raise fault(path, data.lines[row], cause)
    # pyGIMLi writes a column of zeros for what it does not have.
    given = {name: values for name, values in columns.items() if np.nan_to_num(values).any()}
    resistance = given.get("r")
    with np.errstate(all="ignore"):
        if resistance is None and "u" in given and "i" in given:
            resistance = given["u"] / given["i"]
        if resistance is None and "rhoa" in given and "k" in given:
            resistance = given["rhoa"] / given["k"]
    if _height_is_y(electrodes):
        electrodes, topography = electrodes[:, [0, 2, 1]], topography[:, [0, 2, 1]]
        notes.append("z is zero throughout, so y is taken as the height.")
    keep = [0, 2] if not (electrodes[:, 1].any() or topography[:, 1].any()) else [0, 1, 2]
    survey = Survey(
        electrodes[:, keep],
        readings.astype(np.int64) - 1,
        resistance,
        given.get("rhoa") if resistance is None else None,
        given.get("err"),
        topography[:, keep] if len(topography) else None,
        notes=tuple(notes),
    )
    return survey.without(columns["valid"] == 0, "marked as not valid") if "valid" in columns else survey


def _height_is_y(electrodes: Array) -> bool:
    """pyGIMLi saves a line as x, height, 0. Level ground in map coordinates is straight, or a grid, instead."""
    x, y, z = electrodes.T
    if z.any() or not np.ptp(y):
        return False
    if len(np.unique(x)) < len(x):
        return bool((y <= 0).all())  # boreholes
    straight = np.linalg.svd(electrodes - electrodes.mean(axis=0), compute_uv=False)
    return bool(np.ptp(y) < np.ptp(x) and straight[1] > 1e-4 * straight[0] and np.abs(y).max() < 9000.0)


def format_unified(survey: Survey) -> str:
    def block(title: str, columns: dict[str, Array]) -> list[str]:
        rows = ["\t".join(f"{value:.15g}" for value in row) for row in zip(*columns.values(), strict=True)]
        return [f"{len(rows)}  # {title}", "# " + " ".join(columns), *rows]

    axes = "xz" if survey.electrodes.shape[1] == 2 else "xyz"
    values = {"r": survey.resistance, "rhoa": survey.apparent_resistivity, "err": survey.error}
    data = dict(zip("abmn", survey.readings.T + 1.0, strict=True))
    lines = block("electrodes", dict(zip(axes, survey.electrodes.T, strict=True)))
    lines += block("readings", data | {name: column for name, column in values.items() if column is not None})
    if survey.topography is not None:
        lines += block("topography points", dict(zip(axes, survey.topography.T, strict=True)))
    return "\n".join(lines) + "\n"
