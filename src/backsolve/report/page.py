"""The report: one HTML file that needs nothing else."""

import base64
import io
from html import escape

from matplotlib.figure import Figure
from matplotlib.layout_engine import PlaceHolderLayoutEngine

from backsolve.errors import percent
from backsolve.inverse.result import Result
from backsolve.inverse.stages import dates, first_unknowns, is_survey, polarization_name
from backsolve.report.cuts import is_body, is_closed
from backsolve.report.fences import draw_fences
from backsolve.report.fit import draw_fit
from backsolve.report.parts import CAPTION as _PARTS
from backsolve.report.parts import draw_parts
from backsolve.report.picture import draw, is_line, is_pumping
from backsolve.report.section import draw_pseudosections
from backsolve.report.stages import date_table, draw_log_fit, stage_facts

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0 0 1rem; overflow-wrap: anywhere }
h2 { font-size: 1.1rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #d5dbe1; break-after: avoid }
img { width: 100% } figure { margin: 0 0 1rem; break-inside: avoid }
figcaption, dt { color: #5b6875; font-size: .86rem }
.status { padding: .6rem 1rem; border-left: 4px solid #2b8a57; background: #edf7f1 }
.status.failed { border-color: #c2571a; background: #fdf1e8 }
dl { display: flex; flex-wrap: wrap; gap: .6rem 2.4rem } dd { margin: 0; font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem }
th, td { text-align: right; padding: .15rem 1rem; border-bottom: 1px solid #e4e8ec }
"""

_SECTION = (
    "Resistivity to scale; dots are electrodes. Colours fade below the depth of investigation, where the readings say "
    "little about the ground. Its dashed line is left out where they see deeper than the image goes. "
    "Other models fit the same data, and regularization blurs boundaries, more so with depth."
)
_BODY = (
    "Resistivity to scale; dots are electrodes. Other models fit the same data, and regularization blurs boundaries, "
    "more so far from the electrodes."
)
_SYSTEM = "The recovered unknowns, and the states that they give. A vector is shown by its magnitude."
_PSEUDOSECTION = "Each reading, at its midpoint and median depth of investigation."
_FIT = "χ² is the mean squared residual, in standard deviations. At 1 the data are fitted to their errors."


def render(result: Result, title: str) -> tuple[bytes, str]:
    """The main picture as a PNG, and the page."""
    picture = _png(draw(result))
    survey = is_survey(result)
    heading = ("Resistivity inversion" if survey else "Inversion") + (f": {title}" if title else "")
    facts = {
        "χ²": f"{result.chi2:,.2f}" if result.chi2 >= 0.1 else f"{result.chi2:.2g}",
        "Readings" if survey else "Data": f"{len(result.observed):,}",
        "Unknowns": f"{first_unknowns(result):,}",
        "Regularization weight": f"{result.weight:.3g}",
        "Iterations": result.iterations,
        "Method": result.method,
    }
    facts |= {f"χ² of data set {number}": f"{chi2:.3g}" for number, chi2 in enumerate(result.chi2_by_set, 1)}
    facts |= _estimates(result)
    if survey:
        facts |= stage_facts(result)
    else:
        facts |= {name: f"{u.values[0]:.6g}" for name, u in result.unknowns.items() if u.kind == "scalar"}
    parts = [
        f"<h1>{escape(heading)}</h1>",
        f'<p class="status{"" if result.success else " failed"}">{escape(result.message)}</p>',
        "<dl>",
        *(f"<div><dt>{escape(key)}</dt><dd>{escape(str(value))}</dd></div>" for key, value in facts.items()),
        "</dl><h2>Model</h2>",
        _figure(picture, _caption(result) if survey else _SYSTEM if result.fields else "The recovered unknowns."),
        *_uncertainty(result),
        *_fences(result),
        f"<h2>Fit to the data{' of date 1' * bool(dates(result))}</h2>",
        _figure(_png(draw_fit(result)), _FIT),
    ]
    if is_line(result) and (pseudosections := draw_pseudosections(result)):
        parts.append(_figure(_png(pseudosections), _PSEUDOSECTION))
    if by_part := draw_parts(result):
        parts.append(_figure(_png(by_part), _PARTS))
    parts += _further_fits(result)
    if is_pumping(result) and any(unknown.kind != "scalar" for unknown in result.unknowns.values()):
        from backsolve.report.drawdowns import draw_drawdowns

        parts.append(_figure(_png(draw_drawdowns(result)), "Dots are readings, and lines the model."))
    if result.notes:
        parts += [
            "<h2>Notes on the data</h2><ul>",
            *(f"<li>{escape(note)}</li>" for note in result.notes),
            "</ul>",
        ]
    parts.append("<h2>Iterations</h2>" + f"<p>{escape(result.reason)}</p>" * bool(result.reason))
    parts.append("<table><tr><th>Iteration<th>χ²<th>Weight<th>Regularization<th>Step length")
    for record in result.history:
        step = (f"{record.weight:.3g}", f"{record.regularization:.3g}", f"{record.step_length:.2g}")
        parts.append(
            "<tr><td>"
            + "<td>".join([str(record.iteration), f"{record.chi2:.4g}", *(step if record.iteration else "–––")])
        )
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(heading)}</title>'
    body = "\n".join(parts)
    return (
        picture,
        f'<!doctype html>\n<html lang="en">{head}<style>{_STYLE}</style>\n{body}</table></html>\n',
    )


def _caption(result: Result) -> str:
    """Of a survey's main picture."""
    caption = _BODY if is_body(result) else _SECTION
    caption += " Colours fade where the readings say little." * (is_body(result) and result.axes != "xy")
    caption += " Only the mesh near the electrodes is shown." * (is_body(result) and not is_closed(result))
    caption += " Squares are cells that logs have sampled, in the logged colour." * ("logs" in result.stages)
    if (name := polarization_name(result)) is not None:
        caption += f" The {name} is drawn under the resistivity."
    if dates(result):
        caption += " Last come the later dates on one scale: blue has become more conductive, and red more resistive."
    return caption


def _fences(result: Result) -> list[str]:
    if not is_survey(result) or is_line(result) or is_body(result) or not (fences := draw_fences(result)):
        return []
    return [_figure(_png(fences), "Sections of the resistivity along the survey's lines.")]


def _further_fits(result: Result) -> list[str]:
    """Those of a survey's stages."""
    parts = []
    if "logs" in result.stages:
        caption = "The samples in each cell, with one standard deviation, and the image there."
        parts += ["<h2>Fit to the logs</h2>", _figure(_png(draw_log_fit(result)), caption)]
    if (name := polarization_name(result)) is not None:
        parts.append("<h2>Fit to the induced polarization</h2>")
        if is_line(result) and (pseudosections := draw_pseudosections(result, ip=True)):
            parts.append(_figure(_png(pseudosections), _PSEUDOSECTION))
        else:
            parts.append(_figure(_png(draw_fit(result.stages["ip"], f"{name} ({result.unknowns[name].unit})")), _FIT))
    if dates(result):
        parts += ["<h2>Later dates</h2><p>The error is that of a reading's ratio to date 1.</p>", date_table(result)]
    return parts


def _estimates(result: Result) -> dict[str, str]:
    """What was found out about the data and the prior, as the page's facts."""
    found, survey, facts = result.estimates, is_survey(result), {}
    if "n_outliers" in found:
        facts["Set aside as outliers"] = f"{found['n_outliers']:,}"
        facts["Suspect electrodes" if survey else "Suspect sensors"] = ", ".join(map(str, found["suspects"])) or "none"
        facts["Errors"] = f"{percent(found['relative_error'])} and {found['absolute_error']:.2g}{' Ω' * survey}"
    if "median_misfit_percent" in found:
        facts["Median misfit"] = percent(found["median_misfit_percent"] / 100)
    for name, prior in found.get("priors", {}).items():
        facts[f"Correlation lengths of {name}"] = " by ".join(f"{length:.3g}" for length in prior["length"])
    return facts


def _uncertainty(result: Result) -> list[str]:
    if not any({"sd", "sampled_sd"} & unknown.extras.keys() for unknown in result.unknowns.values()):
        return []
    from backsolve.report.uncertainty import CAPTION, draw_uncertainty, interval_table

    maps = draw_uncertainty(result)
    return ["<h2>Uncertainty</h2>", interval_table(result), "" if maps is None else _figure(_png(maps), CAPTION)]


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    stacked = isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine)  # its parts fill it, so none is cropped
    figure.savefig(buffer, format="png", bbox_inches=None if stacked else "tight")
    return buffer.getvalue()


def _figure(png: bytes, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
