"""The picture that suits a result."""

from matplotlib.figure import Figure

from backsolve.inverse.result import Result
from backsolve.report.fields import draw_fields
from backsolve.report.section import draw_section


def is_line(result: Result) -> bool:
    return "rhoa_observed" in result.labels and result.mesh.dimension == 2


def draw(result: Result) -> Figure:
    return draw_section(result) if is_line(result) else draw_fields(result)
