"""A tank's measurements, in the MATLAB files of the Kuopio data sets (Hauptmann et al. 2017; Räsänen et al. 2023)."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.files.inputs import read_bytes
from backsolve.physics.impedance.tank import Frame

_NAMES = {
    "currents": ("Inj", "Injref", "CurrentPattern"),
    "channels": ("Mpat", "MeasPattern"),
    "voltages": ("Uel", "Uelref"),
}


def read_frame(path: str | os.PathLike[str]) -> Frame:
    """Read a .mat file. Its voltages have a column for each injection, or are those columns end to end."""
    file = Path(path)
    variables, found = _variables(file), []
    for role, names in _NAMES.items():
        if (name := next((name for name in names if name in variables), None)) is None:
            raise InputError(f"{file} has no {role}: there is no variable {' or '.join(names)}")
        value = variables[name]
        found.append(np.atleast_2d(value.toarray() if hasattr(value, "toarray") else value))
    currents, channels, voltages = found
    shape = currents.shape[1], channels.shape[1]
    if voltages.size != shape[0] * shape[1]:
        raise InputError(f"{file} has {voltages.size} voltages, but {shape[0]} injections and {shape[1]} channels")
    if 1 in voltages.shape:
        voltages = voltages.reshape(shape)
    elif voltages.shape == shape[::-1]:
        voltages = voltages.T
    try:
        return Frame(currents, channels, voltages)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _variables(file: Path) -> Any:
    from scipy.io import loadmat

    raw = io.BytesIO(read_bytes(file))
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return loadmat(raw, variable_names=[name for names in _NAMES.values() for name in names])
    except NotImplementedError:
        raise InputError(f"{file} is in MATLAB's format 7.3; save it with the option -v7") from None
    except Exception:  # SciPy raises a dozen kinds, depending on where the damage lies
        raise InputError(f"{file} is damaged, or is no MATLAB file") from None
