"""What a table's header says: the name and unit of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
"""Metres in each unit, as `plain_unit` spells it."""

_SPELLINGS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres", "masl", "mamsl", "maod"), "m"),
    **dict.fromkeys(("feet", "foot"), "ft"),
    **dict.fromkeys(("percent", "pct"), "%"),
    "ohms": "ohm",
}
_KNOWN = {*LENGTHS, "s", "min", "h", "d", "v", "mv", "uv", "a", "ma", "ua", "ohm", "kohm", "ohmm", "%", "°c", "k"}
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(.+?)(?: in |[/_, ] ?)(.+)")


def key(name: str) -> str:
    """What is left of a name without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def plain_unit(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).casefold().replace("ω", "ohm").replace("μ", "u")
    text = re.sub(r"[\s.*·_()\[\]-]", "", text)
    return _SPELLINGS.get(text, text)


def is_unit(cell: str) -> bool:
    return plain_unit(cell) in _KNOWN or cell == "-" or (cell[:1] in "([" and cell[-1:] in ")]")


def _meanings(cell: str) -> list[tuple[str, str]]:
    """The names that a header could stand for, each with its unit; the likeliest first."""
    cell = " ".join(cell[:200].split())
    if bracketed := _BRACKETS.fullmatch(cell):
        return [(key(bracketed[1]), bracketed[2].strip()), (key(cell), bracketed[2].strip())]
    splits = (_SUFFIX.fullmatch(cell, start) for start in range(len(cell)))
    found = next((split for split in splits if split and plain_unit(split[2]) in _KNOWN), None)
    if found is None:
        return [(key(cell), "")]
    return [(key(cell), ""), (key(cell[: found.end(1)]), found[2])]


def match(cells: Sequence[str], names: Sequence[str], aliases: Mapping[str, str]) -> dict[str, list[tuple[int, str]]]:
    """For each name that is found, the columns that bear it, with their units. A name itself beats its aliases."""
    wanted = {key(alias): (name, 2) for alias, name in aliases.items() if name in names}
    wanted |= {key(name): (name, 0) for name in names}
    ranked: dict[str, dict[int, list[tuple[int, str]]]] = {}
    for column, cell in enumerate(cells[:2000]):
        for rank, (meaning, unit) in enumerate(_meanings(cell)):
            if meaning in wanted:
                name, penalty = wanted[meaning]
                ranked.setdefault(name, {}).setdefault(penalty + rank, []).append((column, unit))
                break
    return {name: ranks[min(ranks)] for name, ranks in ranked.items()}
