"""Lippmann's GeoTest (.tx0): a header whose lines start with *, and after `* Data` the names, units and rows.

The header lists the electrodes as `* Electrode [ n] x y z (m) = ...`. A value that was not measured is a dash.
"""

import re
from dataclasses import replace

import numpy as np

from backsolve.errors import InputError
from backsolve.files.formats import values
from backsolve.files.formats.parsed import Parsed, count_note, from_list
from backsolve.files.formats.source import Source
from backsolve.files.table import find_table
from backsolve.files.text import fault, is_number, number, number_setting, numbered

_NAMES = re.compile(r'(?im)^"?\*[ \t;,]*num[ \t;,]+A[ \t;,]+B[ \t;,]+M[ \t;,]+N\b')
_ELECTRODE = re.compile(r"(?i)\*\s*Electrode\s*\[\s*(\d{1,9})\s*\][^=]{0,40}=(.*)")
_ALIASES = {"rho": "rhoa", "dU": "stacking_err", "phi": "phase", "f": "frequency"}
_UNITS = {"i": "mA", "u": "mV", "stacking_err": "%", "phase": "mrad"}


def recognizes(source: Source) -> bool:
    return source.text[:200].lstrip(' \t\n"').startswith("*") and _NAMES.search(source.text, 0, 2_000_000) is not None


def _words(content: str) -> list[str]:
    """A comma is a decimal mark, unless it is all that separates."""
    words = content.replace(";", " ").replace('"', " ").lstrip(" *").split()
    return words[0].strip(",").split(",") if len(words) == 1 else [word.replace(",", ".") for word in words]


def read(source: Source) -> Parsed:
    path, start = source.path, found.start() if (found := _NAMES.search(source.text)) else 0
    header = source.text[:start]
    names, points, lines = [], [], []
    for line, content in numbered(header):
        if electrode := _ELECTRODE.search(content[:300]):
            if len(words := _words(electrode[2])) != 3 or not all(map(is_number, words)):
                raise fault(path, line, f"expected x, y and z of an electrode, found {electrode[2].strip()[:60]!r}")
            names.append(str(int(electrode[1])))
            points.append([number(word) for word in words])
            lines.append(line)
    table = find_table(
        path, _with_tabs(source, header.count("\n") + 1), [*"abmn"], values.NAMES, _ALIASES, trailer=True
    )
    if table is None:
        raise InputError(f"{path}: the names of the columns cannot be read")
    used = [["0" if name == "-" else name for name in row] for row in zip(*map(table.texts, "abmn"), strict=True)]
    parsed = from_list(path, names, np.array(points), np.array(lines), used, table.lines)
    parsed = replace(parsed, spacing=number_setting(header, r"Electrode separation \(m\)"))
    return values.from_columns(
        parsed.noting(*count_note(number_setting(header, r"\* Count"), len(table))), table, _UNITS
    )


def _with_tabs(source: Source, first: int) -> str:
    """The table, with each unit beside its name, and with n and U(Tx) told from the electrode N and the voltage U."""
    rows: list[str] = []
    names: list[str] = []
    for line, content in numbered(source.text):
        words = _words(content) if line >= first else []
        if line == first:
            names = [*words[:5], *({"n": "stacks", "u(tx)": "U-Tx"}.get(word.lower(), word) for word in words[5:])]
        elif content.lstrip(' "').startswith("*"):
            if words and len(words) == len(names) - 5 and line <= first + 2:
                units = zip(names[5:], words, strict=True)
                names[5:] = [name if unit == "-" else f"{name} ({unit})" for name, unit in units]
            words = []
        elif words and len(words) < len(names) and "-" not in words:
            raise fault(source.path, line, f"expected {len(names)} values, found {len(words)}")
        rows.append("\t".join(words[: len(names)]))
    rows[first - 1] = "\t".join(names)
    return "\n".join(rows)
