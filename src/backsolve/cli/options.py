"""Options of several commands, and how their text is read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from backsolve.cli.terminal import naming
from backsolve.errors import InputError

if TYPE_CHECKING:
    from backsolve.files.surveys import SurveyFile
    from backsolve.inverse.regularizers import Regularizer
    from backsolve.methods.weight_rules.contract import Rule
    from backsolve.physics.resistivity.survey.data import Survey

PATH = click.Path(path_type=Path, readable=False)

folder = click.option("--output", "-o", type=PATH, required=True, metavar="DIR", help="The folder for the results.")
weight = click.option(
    "--weight",
    metavar="W",
    help="The regularization weight: a number, or the rule discrepancy (chi2 = 1; default), l-curve or iterated.",
)
buried = click.option(
    "--buried",
    metavar="WHICH",
    help="The electrodes below the surface: all, none, or numbers such as 3-46,50. [default: those above one another]",
)
uncertainty = click.option(
    "--uncertainty", is_flag=True, help="Add standard deviations and intervals, by a linearization about the result."
)
ip_unit = click.option(
    "--ip-unit",
    type=click.Choice(["mV/V", "%", "V/V", "ms", "mrad", "rad", "deg"]),
    help="What the IP values are in. [default: the file's, else a note says]",
)
no_report = click.option("--no-report", is_flag=True, help="Skip model.png and report.html.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace what is there.")


more_files = click.argument("more", type=PATH, nargs=-1, metavar="[MORE]...")

_WHICH = "numbers from 1 such as 3-5,12, or x=METRES"
_SURVEY_OPTIONS = (
    click.option("--electrodes", type=PATH, metavar="TABLE", help="The true positions of the electrodes."),
    click.option("--topography", type=PATH, metavar="TABLE", help="Points of the ground: x, z or x, y, z."),
    click.option("--spacing", type=float, metavar="METRES", help="The true distance between electrodes."),
    click.option("--select", metavar="NAME", help="The frequency in Hz, or the sounding, of a file that has several."),
    buried,
    click.option(
        "--drop-electrodes", multiple=True, metavar="WHICH", help=f"Drop the readings that use these: {_WHICH}."
    ),
    click.option("--remote", multiple=True, metavar="WHICH", help=f"Put these electrodes at infinity: {_WHICH}."),
    click.option("--keep-rhoa", metavar="MIN,MAX", help="Keep these apparent resistivities. An end may be left out."),
    click.option("--keep-k", metavar="MIN,MAX", help="Keep these magnitudes of the geometric factor, such as ,5000."),
    click.option("--keep-stacking-error", metavar="MIN,MAX", help="Keep these stacking errors, such as ,5%."),
    click.option("--keep-distance", metavar="MIN,MAX", help="Keep the readings within this stretch of the line."),
)
READING: tuple[str, ...] = ("electrodes", "topography", "spacing", "buried", "drop_electrodes", "remote")
READING += ("keep_rhoa", "keep_k", "keep_stacking_error", "keep_distance", "select")
SETTING = ("water", "interfaces", "logs", "regions", "closed", "height", "mesh")


def is_given(name: str) -> bool:
    """Whether the command line has this option."""
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def refuse(what: str, *names: str) -> None:
    """Raise an error if the command line has one of these options."""
    for option in click.get_current_context().command.params:
        if option.name in names and is_given(option.name):
            raise InputError(f"{option.opts[0]} does not apply to {what}")


def survey(command: Any) -> Any:
    """The options that place and edit a survey. The command takes them as `**reading`, for `read_files`."""
    for option in reversed(_SURVEY_OPTIONS):
        command = option(command)
    return command


def read_files(files: Sequence[Path], reading: Mapping[str, Any], level: float | None = None) -> "SurveyFile":
    """The files as one survey, placed and edited as the options of `survey` say, under water up to this level."""
    from backsolve.files.surveys import open_survey
    from backsolve.physics.resistivity.survey.data import POLE
    from backsolve.physics.resistivity.survey.editing import edit_survey

    ranges = {name: _range(name, text) for name, text in reading.items() if name.startswith("keep_")}
    opened = open_survey(
        files, reading["electrodes"], reading["topography"], reading["spacing"], level, reading.get("select")
    )
    whole = with_buried(opened.survey, reading["buried"])
    dropped = _electrodes(whole, "--drop-electrodes", reading["drop_electrodes"])
    remote = []
    for span in _spans(reading["remote"]):
        if _at_position(whole, span) == [] and (whole.readings == POLE).any():  # the reader may have moved it
            whole = whole.noting(f"--remote {span} changes nothing: no electrode is there, and one is remote already.")
        else:
            remote += _electrodes(whole, "--remote", [span])
    with naming(*files):
        return replace(opened, survey=edit_survey(whole, drop_electrodes=dropped, remote=remote, **ranges))


def _range(name: str, text: str | None) -> tuple[float | None, float | None] | None:
    """MIN,MAX or MIN:MAX, either of which may be left out."""
    if text is None:
        return None
    option, ends = f"--{name.replace('_', '-')}", [end.strip() for end in text.replace(":", ",").split(",")]
    with suppress(ValueError):
        low, high = (
            None if not end else fraction(option, end, zero=True) if "stacking" in name else float(end) for end in ends
        )
        if any(ends) and (-inf if low is None else low) <= (inf if high is None else high):
            return low, high
    example = ",5%" if "stacking" in name else "10,500 or ,500"
    raise InputError(f"{option} takes the least and the greatest value to keep, such as {example}, not {text!r}")


def _spans(lists: Sequence[str]) -> list[str]:
    return [span.strip() for text in lists for span in text.split(",")]


def _at_position(survey: "Survey", span: str) -> list[int] | None:
    """The rows of the electrodes at x=METRES, or None if the text has another form."""
    with suppress(ValueError):
        if span.startswith("x="):
            return list((abs(survey.electrodes[:, 0] - float(span[2:])) < 1e-3).nonzero()[0].tolist())
    return None


def _electrodes(survey: "Survey", option: str, lists: Sequence[str]) -> list[int]:
    """The rows of the electrodes in lists such as 3-8,12,x=-1."""
    rows: list[int] = []
    count = len(survey.electrodes)
    for span in _spans(lists):
        ends = [int(end) if end.strip().isdecimal() else 0 for end in span.split("-", 1)]
        found = list(range(ends[0] - 1, ends[-1])) if 1 <= ends[0] <= ends[-1] <= count else _at_position(survey, span)
        if not found:
            words = "all, none, or " * (option == "--buried")
            raise InputError(
                f"{option} takes {words}electrodes from 1 to {count} such as 3-8,12, or x=METRES, not {span!r}"
            )
        rows += found
    return rows


def fraction(option: str, text: str | None, zero: bool = False) -> float | None:
    """3% or 0.03. A bare 1 or more is refused, for it could be either."""
    if text is None:
        return None
    percent = text.strip().endswith("%")
    try:
        value = float(text.strip().removesuffix("%").replace(",", ".")) / (100.0 if percent else 1.0)
    except ValueError:
        value = -1.0
    if not (0.0 < value < 1.0 or (percent and value == 1.0) or (zero and value == 0.0)):
        raise InputError(f"{option} takes a fraction such as 3% or 0.03, not {text!r}")
    return value


def water(text: str | None) -> float | tuple[float, float] | None:
    """LEVEL or LEVEL,RHO."""
    if text is None:
        return None
    with suppress(ValueError):
        level, *rest = map(float, text.split(","))
        if abs(level) < inf and len(rest) < 2 and all(0.0 < value < inf for value in rest):
            return (level, rest[0]) if rest else level
    raise InputError(f"--water takes a height, and perhaps a positive resistivity, such as 0 or 0,25, not {text!r}")


def numbers(option: str, text: str, *counts: int) -> Any:
    try:
        values = tuple(float(word) for word in text.split(","))
    except ValueError:
        values = ()
    if len(values) not in counts:
        count = " or ".join(map(str, counts))
        raise InputError(f"{option} takes {count} numbers with commas between them, not {text!r}")
    return values


def weight_rule(text: str | None) -> "float | Rule | None":
    from backsolve.workflows.names import RULES

    if text is None:
        return None
    if text.lower() in RULES:
        return RULES[text.lower()]()
    try:
        value = float(text)
    except ValueError:
        value = -1.0
    if not 0.0 < value < float("inf"):
        raise InputError(f"--weight takes a positive number or one of {', '.join(RULES)}, not {text!r}")
    return value


def regularizer_named(name: str, vertical: float, dimension: int = 2) -> "Regularizer":
    from backsolve.workflows.names import REGULARIZERS

    if not 0.0 < vertical < float("inf"):
        raise InputError(f"--vertical-weight takes a positive number, not {vertical}")
    if name == "learned":
        from backsolve.uncertainty.learned_matern import LearnedMatern

        if vertical != 1.0:
            raise InputError("--vertical-weight does not go with the learned regularizer, which finds its own lengths")
        return LearnedMatern()
    if vertical == 1.0:
        return REGULARIZERS[name]()
    if name == "l2":
        raise InputError("--vertical-weight weighs gradients, which the l2 regularizer does not see")
    return REGULARIZERS[name](directions=(*[1.0] * (dimension - 1), vertical))


def with_buried(survey: "Survey", text: str | None) -> "Survey":
    """The survey with the electrodes that --buried names below the surface."""
    import numpy as np

    if text is None:
        return survey
    buried = np.full(len(survey.electrodes), text == "all")
    buried[_electrodes(survey, "--buried", [] if text in ("all", "none") else [text])] = True
    return replace(survey, buried=buried)
