"""MPT's DAS-1 and ERTLab (.Data): `!` starts a comment and `#` a keyword.

Electrodes lie between #elec_start and #elec_end, and readings between #data_start and #data_end. An electrode is
`cable,number`. Keywords such as `#data_res_col= 10` give the columns from 1, with the comma as a separator too. A
reading that failed has words in place of its values.

In the time domain the IP columns are windows of the decay. In the frequency domain (#SF) the one column is a phase in
milliradians. A spectral file lists a column of phases for each frequency, with that frequency's resistance before it.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.formats.parsed import Parsed, as_names, from_list
from backsolve.files.formats.selection import choose
from backsolve.files.formats.source import Source
from backsolve.files.formats.values import mean_of_windows, with_values
from backsolve.files.text import fault, is_number, number, numbered, numbers_in

_START = re.compile(r'(?im)^[ \t"]{0,20}#(?:elec|data)_start')
_KEYWORD = re.compile(r"#(\w+)(.*)")
_PHASES = re.compile(r'(?im)^[ \t"]{0,20}#data_ip_wind_col\b([^\n!]*)')
_FAILURE = re.compile(r"\* \* .*? \* \*")
_DEFAULTS = {f"elec_{name}_col": column for column, name in enumerate(("cable", "id", "x", "y", "z"), 1)} | {
    f"data_{role}_{part}_col": 2 + 2 * index + offset
    for index, role in enumerate("abmn")
    for offset, part in enumerate(("cable", "elec"))
}


@dataclass
class _Section:
    """The electrodes or the readings: the words of each row, and the comments above the first."""

    source: Source
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    remarks: str = ""
    taken: set[int] = field(default_factory=set)

    def column(self, place: float, failed: bool = False) -> Array:
        """The column at this place from 1, or zeros if there is none. With `failed`, a row of words gives NaN."""
        if not 1 <= place < 1000:
            return np.zeros(len(self.rows))
        self.taken.add(index := int(place) - 1)
        values = np.full(len(self.rows), np.nan)
        for row, words in enumerate(self.rows):
            try:
                values[row] = number(words[index])
            except (ValueError, IndexError):
                if not (failed and any(word.isalpha() or "*" in word for word in words[: index + 1])):
                    raise fault(self.source.path, self.lines[row], f"expected a number in column {index + 1}") from None
        return values

    def names(self, cable: float, place: float) -> list[str]:
        numbers = as_names(self.column(place))
        return (
            numbers if cable < 1 else [f"{c} {n}" for c, n in zip(as_names(self.column(cable)), numbers, strict=True)]
        )


def recognizes(source: Source) -> bool:
    return _START.search(source.text, 0, 200_000) is not None


def _scan(source: Source) -> tuple[dict[str, float], _Section, _Section]:
    keywords: dict[str, float] = {}
    sections = {"elec_start": _Section(source), "data_start": _Section(source)}
    section = None
    for line, content in numbered(source.text):
        data, _, remark = content.replace('"', " ").partition("!")
        if keyword := _KEYWORD.match(data.strip()):
            name = keyword[1].lower()
            keywords[name] = [*numbers_in(keyword[2][:100]), np.nan][0]
            section = sections.get(name, None if name.endswith("_end") else section)
        elif section is not None and (words := data.replace(",", " ").replace(";", " ").split()):
            section.lines.append(line)
            section.rows.append(words)
        elif section is not None and not section.rows:
            section.remarks += remark[:5000].lower() * (len(section.remarks) < 20_000)
    return keywords, sections["elec_start"], sections["data_start"]


def read(source: Source) -> Parsed:
    given, electrodes, data = _scan(source)
    keywords = _DEFAULTS | {name: value for name, value in given.items() if np.isfinite(value)}
    if not electrodes.rows or not data.rows:
        raise InputError(f"{source.path} has no rows after {'#data_start' if electrodes.rows else '#elec_start'}")
    names = electrodes.names(keywords["elec_cable_col"], keywords["elec_id_col"])
    points = np.column_stack([electrodes.column(keywords[f"elec_{axis}_col"]) for axis in "xyz"])
    roles = [data.names(keywords[f"data_{role}_cable_col"], keywords[f"data_{role}_elec_col"]) for role in "abmn"]
    # The list holds every cable of the site, and a file may use one of them.
    cables = {name.rpartition(" ")[0] for role in roles for name in role}
    kept = np.array([name.rpartition(" ")[0] in cables for name in names])
    kept |= not kept.any()
    scale, listed = keywords.get("sxcale", 1.0), [name for name, keep in zip(names, kept, strict=True) if keep]
    lines, used = np.array(electrodes.lines)[kept], list(zip(*roles, strict=True))
    parsed = from_list(source.path, listed, scale * points[kept], lines, used, np.array(data.lines))
    if scale != 1.0:
        parsed = parsed.noting(f"The positions are multiplied by {scale:g}, as #SXcale says.")
    if "data_end" not in given:
        parsed = parsed.noting("The file has no #data_end. It may have been cut short.")
    listing = _PHASES.search(source.text)
    phases = [int(word) for word in re.findall(r"-?\d{1,3}", listing[1][:1000])] if listing else []
    if len(phases) > 1 or (phases and phases[0] > 0 and "frequency =" in data.remarks):
        return _with_spectrum(parsed, keywords, data, phases)
    return _with_values(parsed, keywords, data, "sf" in given or "phase" in data.remarks)


def _with_spectrum(parsed: Parsed, keywords: dict[str, float], data: _Section, phases: list[int]) -> Parsed:
    """The resistances and phases of one frequency. #data_res_col names the resistance of any one of them."""
    stated = [number(word) for word in re.findall(r"(\d+(?:\.\d*)?|\.\d+) *hz", data.remarks)]
    named = len(stated) == len(phases)
    order = np.argsort(stated, kind="stable") if named else np.arange(len(phases))
    names = [f"{stated[i]:g} Hz" if named else f"number {i + 1}" for i in order]
    index, notes = choose(data.source, "frequencies", names)
    place, resistances = phases[order[index]], keywords.get("data_res_col", 10)
    before = min((phase - resistances for phase in phases if phase > resistances), default=2)
    failure = " failed" * (abs(phases[1] - phases[0]) if len(phases) > 1 else 1)  # in place of one frequency's columns
    data.rows = [_FAILURE.sub(failure, " ".join(words)).split() for words in data.rows]
    value = data.column(place - before, failed=True)
    columns = {"rhoa" if keywords.get("data_appres") == 2 else "r": value, "ip": data.column(place, failed=True)}
    if before == 2:  # each of the two is followed by its standard deviation
        columns["stacking_err"] = data.column(place - 1, failed=True) / value
        columns["ip_err"] = np.abs(data.column(place + 1, failed=True))
    parsed = with_values(parsed.noting(*notes), columns, ip=("phase", "mrad"), unread=["the current, and what follows"])
    return replace(parsed, invalid=np.isnan(value), selected=True)


def _with_values(parsed: Parsed, keywords: dict[str, float], data: _Section, is_phase: bool) -> Parsed:
    def column(name: str, default: float = 0.0) -> Array:
        return data.column(keywords.get(f"data_{name}_col", default), failed=True)

    with_rhoa = "appres" in data.remarks
    place = keywords.get("data_res_col", 11 if with_rhoa else 10)
    value = data.column(place, failed=True)
    columns = {"rhoa" if keywords.get("data_appres") == 2 else "r": value}
    if with_rhoa and place == 11 and "r" in columns:
        columns["rhoa"] = data.column(10, failed=True)
    columns["stacking_err"] = column("std_res", place + 1 if max(map(len, data.rows)) > place else 0) / value
    if "data_i_curr_col" in keywords and ("data_amp_col" in keywords or "amp" in data.remarks):
        columns |= {"u": column("amp", place + 2), "i": 1e-3 * column("i_curr")}
    count = sum(keywords.get(f"data_ip_win{n}_col", 0) > 0 for n in range(2, 100)) + 1
    if keywords.get("data_ip_wind_col", 0) > 0 and is_phase:
        columns["ip"], columns["ip_err"] = column("ip_wind"), np.abs(column("std_ip"))
        if "imag" in data.remarks.partition("phase")[0]:
            columns["ip"], columns["ip_err"] = (
                1e3 * np.arctan(columns["ip"] / value),
                1e3 * columns["ip_err"] / abs(value),
            )
            parsed = parsed.noting("The values are taken as real and imaginary parts, whose angle is the phase.")
    elif keywords.get("data_ip_wind_col", 0) > 0:
        # A window is the secondary voltage over the current, in ohms, unless the header says mV/V.
        factor = 1.0 if "mv/v" in data.remarks or "r" not in columns else 1e3 / value
        widths = [keywords.get(f"tw{n:02d}", np.nan) for n in range(1, count + 1)]
        windows = [factor * column("ip_wind" if n == 1 else f"ip_win{n}") for n in range(1, count + 1)]
        errors = [np.abs(factor * column("std_ip" if n == 1 else f"std_ip{n}")) for n in range(1, count + 1)]
        (columns["ip"], note), columns["ip_err"] = mean_of_windows(windows, widths), mean_of_windows(errors, widths)[0]
        parsed = parsed.noting(*[note] * (count > 1))
    sample = data.rows[int(np.argmax(np.isfinite(value)))]
    unread = [
        str(index + 1)
        for index, word in enumerate(sample)
        if index and index not in data.taken and "." in word and is_number(word)
    ]
    parsed = with_values(
        parsed, columns, ip=("phase", "mrad") if is_phase else ("chargeability", "mV/V"), unread=unread
    )
    return replace(parsed, invalid=np.isnan(value))
