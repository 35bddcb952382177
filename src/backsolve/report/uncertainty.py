"""The report's section on uncertainty."""

from dataclasses import replace
from html import escape
from itertools import product

from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from backsolve.inverse.result import Recovered, Result
from backsolve.inverse.stages import is_survey
from backsolve.report import style
from backsolve.report.fields import draw_fields
from backsolve.report.picture import image_part
from backsolve.report.shading import Shading

CAPTION = (
    "The standard deviation: by a linearization about the model above, unless it is marked as sampled. "
    "A value of 0.1 in the logarithm is about 10 %. "
    "Where the data say little it shows the regularizer alone."
)


def draw_uncertainty(result: Result) -> Figure | None:
    """The standard deviation of each unknown that varies in space, or of its logarithm."""
    maps: dict[str, Recovered] = {}
    for (name, unknown), prefix in product(result.unknowns.items(), ("", "sampled_")):
        if f"{prefix}sd" in unknown.extras and unknown.kind != "scalar":
            relative = unknown.logarithmic
            sd = unknown.extras[f"{prefix}sd"] / (
                unknown.extras.get(f"{prefix}mean", unknown.values) if relative else 1.0
            )
            if unknown.kind != "boundary" or all(each.kind == "boundary" for each in maps.values()):
                label = f"{prefix.replace('_', ' ')}sd of {'ln ' * relative}{name}"
                maps[label] = replace(unknown, values=sd, unit=unknown.unit * (not relative), logarithmic=False)
    if not maps:
        return None
    if not is_survey(result):
        return draw_fields(replace(result, unknowns=maps, fields={}))
    parts = []
    for name, (label, spread) in {label.split()[-1]: (label, spread) for label, spread in maps.items()}.items():
        scale = ScalarMappable(style.colour_scale(spread.values, False), "YlOrBr")
        colours, label = scale.to_rgba(spread.values)[:, :3], label + f" ({spread.unit})" * bool(spread.unit)
        of_ip = () if name == "resistivity" else (result[name], result.stages["ip"])
        parts.append(image_part(result, Shading(colours, scale, label, *of_ip)))
    return style.stack(parts)


def interval_table(result: Result) -> str:
    """Of the numbers and zones: by the linearization, by sampling, or both."""
    columns = {
        "Standard deviation": "{sd:.2g}",
        "95 % interval, linearized": "{lower:.5g} to {upper:.5g}",
        "95 % interval, sampled": "{sampled_lower:.5g} to {sampled_upper:.5g}",
        "Effective draws": "{ess:.0f}",
        "R-hat": "{rhat:.3f}",
    }
    few = {name: unknown for name, unknown in result.unknowns.items() if unknown.kind in ("scalar", "zones")}
    shown = {
        head: cell for head, cell in columns.items() if all(cell[1 : cell.index(":")] in u.extras for u in few.values())
    }
    rows = []
    for name, unknown in few.items():
        for index, value in enumerate(unknown.values):
            label = name + f" {index + 1}" * (unknown.kind == "zones") + f" ({unknown.unit})" * bool(unknown.unit)
            figures = {key: column[index] for key, column in unknown.extras.items()}
            rows.append(
                "<td>".join(["<tr>", escape(label), f"{value:.5g}", *(c.format(**figures) for c in shown.values())])
            )
    head = "<th>".join(["<table><tr>", "Unknown", "Value", *shown])
    return "\n".join([head, *rows, "</table>"]) if rows and shown else ""
