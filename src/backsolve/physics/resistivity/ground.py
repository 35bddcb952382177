"""The model that suits a survey: a line or a volume."""

from typing import TYPE_CHECKING, TypeAlias

from backsolve.arrays import Array
from backsolve.physics.resistivity.layout import dimension
from backsolve.physics.resistivity.line import Line
from backsolve.physics.resistivity.survey import Survey

if TYPE_CHECKING:
    from backsolve.physics.resistivity.volume import Volume

Ground: TypeAlias = "Line | Volume"


def ground_of(survey: Survey, fineness: int = 1, lines: list[Array] | None = None) -> Ground:
    """`fineness` divides every cell. `lines` adds grid lines at these x, y and depths."""
    if dimension(survey) == 2:
        return Line(survey, fineness, *([] if lines is None else lines[::2]))
    from backsolve.physics.resistivity.volume import Volume

    return Volume(survey, fineness, lines)
