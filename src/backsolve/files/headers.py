"""What a table's header says: the name and unit of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
"""Metres in each unit, as `plain_unit` spells it."""
VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6}
AMPERES = {"a": 1.0, "ma": 1e-3, "ua": 1e-6}
OHMS = {"ohm": 1.0, "kohm": 1e3, "v/a": 1.0, "mv/ma": 1.0}
OHM_METRES = {"ohmm": 1.0, "ohmmeter": 1.0, "ohmmetre": 1.0, "ohmft": 0.3048}

_SPELLINGS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres", "masl", "mamsl", "maod"), "m"),
    **dict.fromkeys(("feet", "foot"), "ft"),
    **dict.fromkeys(("percent", "pct"), "%"),
    **dict.fromkeys(("ohms", "o"), "ohm"),  # ABEM's software writes Ω as O
    **dict.fromkeys(("om", "ohmmeters", "ohmmetres", "ohmsm"), "ohmm"),
}
_KNOWN = {*LENGTHS, *VOLTS, *AMPERES, *OHMS, *OHM_METRES, "s", "min", "h", "d", "%", "°c", "k", "mv/v", "mrad", "ms"}
_KNOWN |= {"hz", "khz"}
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(?<=.)(?: in |[/_, ] ?)")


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
    if (bracketed := _BRACKETS.fullmatch(cell)) and key(bracketed[2]) not in ("x", "y", "z"):
        name, unit = key(bracketed[1]), bracketed[2].strip()
        is_ip = name == "m" and plain_unit(unit) in ("mv/v", "ms", "msec")  # and so not the electrode M
        return [*[("chargeability", unit)] * is_ip, (name, unit), (key(cell), unit)]
    found = next((gap for gap in _SUFFIX.finditer(cell) if plain_unit(cell[gap.end() :]) in _KNOWN), None)
    if found is None:
        return [(key(cell), "")]
    return [(key(cell), ""), (key(cell[: found.start()]), cell[found.end() :])]


def match(cells: Sequence[str], names: Sequence[str], aliases: Mapping[str, str]) -> dict[str, list[tuple[int, str]]]:
    """For each name that is found, the columns that bear it, with their units. A name itself beats its aliases."""
    words = [(column, cell) for column, cell in enumerate(cells[:2000]) if any(map(str.isalpha, cell[:200]))]
    if not words:
        return {}
    wanted = {key(alias): (name, 2) for alias, name in aliases.items() if name in names}
    wanted |= {key(name): (name, 0) for name in names}
    ranked: dict[str, dict[int, list[tuple[int, str]]]] = {}
    for column, cell in words:
        for rank, (meaning, unit) in enumerate(_meanings(cell)):
            if meaning in wanted:
                name, penalty = wanted[meaning]
                ranked.setdefault(name, {}).setdefault(penalty + rank, []).append((column, unit))
                break
    return {name: ranks[min(ranks)] for name, ranks in ranked.items()}
