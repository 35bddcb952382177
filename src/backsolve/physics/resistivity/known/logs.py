"""Borehole logs as a further data set: each datum is the resistivity of the cell that it lies in."""

from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.errors import InputError
from backsolve.inverse.maps import Log
from backsolve.inverse.model import Response, Sampling
from backsolve.inverse.observations import Observations, checked
from backsolve.mesh.locate import nearest_cells
from backsolve.mesh.space import Space
from backsolve.physics.affine.elements import selection
from backsolve.physics.resistivity.forward.survey_model import SurveyModel
from backsolve.physics.resistivity.known.places import Columns, placed

DEFAULT_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class _Picked:
    picks: Sparse
    predicted: Array

    def apply(self, change: Array) -> Array:
        return np.asarray(self.picks @ change)

    def transpose(self, weights: Array) -> Array:
        return np.asarray(self.picks.T @ weights)

    def sensitivity(self) -> Sparse:
        return self.picks.T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class LogModel:
    """The resistivities of the cells that `picks` takes, whose coordinates are the `labels`."""

    space: Space
    start: Array
    picks: Sparse
    labels: dict[str, Array]
    maps = Log()

    def sample(self, observations: Observations) -> Sampling:
        values, sd = checked(observations.values, observations.sd, (self.picks.shape[0],))
        return Sampling(self.picks, values, sd, np.ones_like(sd), labels=self.labels)

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        return _Picked(self.picks, self.picks @ parameter)


def log_data(model: SurveyModel, table: Columns) -> tuple[LogModel, Observations, str]:
    """The logs' model, their data and a note.

    The samples in one cell become their geometric mean. Its error is the mean of theirs, with their scatter: a log sees
    less ground than the cell holds, however finely it is sampled.
    """
    (mesh, points), axes = placed(model, table, "logs"), model.axes
    if np.isnan(points).any():
        raise InputError(f"the table of logs needs the coordinates {', '.join(axes[:-1])} and {axes[-1]} or depth")
    cells, inside = nearest_cells(mesh, points)
    if not inside.any():
        low, high = mesh.points[:, 0].min(), mesh.points[:, 0].max()
        raise InputError(f"no sample of the logs lies in the image, whose x runs from {low:.6g} to {high:.6g}")
    cells, group, counts = np.unique(cells[inside], return_inverse=True, return_counts=True)
    values = np.log(table["resistivity"][inside])
    errors = np.nan_to_num(table.get("error", np.full(len(points), np.nan))[inside], nan=DEFAULT_ERROR)
    means = np.bincount(group, values) / counts
    scatter = np.sqrt(np.bincount(group, (values - means[group]) ** 2) / counts / np.maximum(counts - 1, 1))
    labels = dict(zip(axes, model.space.mesh.centres[cells].T, strict=True))
    note = f"The logs give the resistivity of {len(cells)} of the cells, from {inside.sum()} of their samples."
    note += f" The rest, {(~inside).sum()}, lie outside the image." * (not inside.all())
    note += f" Their errors are taken as {100 * DEFAULT_ERROR:g} %." * ("error" not in table)
    observations = Observations(
        None, np.exp(means), np.hypot(np.bincount(group, errors) / counts, scatter), relative=True
    )
    return LogModel(model.space, model.start, selection(cells, model.space.size), labels), observations, note
