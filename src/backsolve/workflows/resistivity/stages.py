"""The further solves of a job, as parts of its one result."""

from dataclasses import replace

import numpy as np

from backsolve.arrays import Mask
from backsolve.inverse.result import Result


def with_stage(result: Result, name: str, stage: Result, message: str) -> Result:
    """The result with this solve among its `stages`, and this added to its message. It succeeds only if both did."""
    stated = np.asarray(stage.labels["error"])
    labels = {"outlier": np.zeros(len(stated))} | stage.labels
    kept = replace(stage, unknowns={}, mesh=result.mesh, axes=result.axes, labels=labels, stages={}, state={})
    return replace(
        result,
        status=stage.status if result.success and not stage.success else result.status,
        message=f"{result.message} {message}".rstrip(),
        stages=result.stages | {name: kept},
    )


def of_rows(result: Result, rows: Mask) -> Result:
    """The result with only these of its data, and the labels that they have."""
    labels = {name: column[rows] for name, column in result.labels.items() if name != "set"}
    return replace(
        result,
        observed=result.observed[rows],
        predicted=result.predicted[rows],
        residual=result.residual[rows],
        labels={name: column for name, column in labels.items() if not np.isnan(column).all()},
        chi2_by_set=(),
    )
