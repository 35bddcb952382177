"""The picture that suits a result."""

from matplotlib.figure import Figure

from backsolve.inverse.result import Result
from backsolve.inverse.stages import dates, is_survey
from backsolve.report import style
from backsolve.report.bodies import body_part
from backsolve.report.cuts import is_body
from backsolve.report.fields import draw_fields
from backsolve.report.section import section_part
from backsolve.report.shading import Shading, polarization_shading, resistivity_shading, visibility
from backsolve.report.slices import slices_part


def is_line(result: Result) -> bool:
    return is_survey(result) and result.mesh.dimension == 2 and not is_body(result)


def is_pumping(result: Result) -> bool:
    return "well" in result.labels and not result.chi2_by_set


def image_part(result: Result, shading: Shading) -> style.Part:
    """A survey's cells in these colours, as suits its mesh."""
    return (body_part if is_body(result) else section_part if is_line(result) else slices_part)(result, shading)


def _draw_survey(result: Result) -> Figure:
    """The resistivity, and under it any polarization and any later dates."""
    seen = visibility(result)
    shadings = (resistivity_shading(result, seen), polarization_shading(result, seen))
    parts = [image_part(result, shading) for shading in shadings if shading is not None]
    if dates(result):
        from backsolve.report.changes import change_part

        parts.append(change_part(result, seen))
    return style.stack(parts)


def draw(result: Result) -> Figure:
    if is_survey(result):
        return _draw_survey(result)
    if "injection" in result.labels and "conductivity" in result.unknowns:
        from backsolve.report.tank import draw_tank

        return draw_tank(result)
    if is_pumping(result) and all(unknown.kind == "scalar" for unknown in result.unknowns.values()):
        from backsolve.report.drawdowns import draw_drawdowns

        return draw_drawdowns(result)
    return draw_fields(result)
