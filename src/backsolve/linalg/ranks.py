"""The processes that an MPI launcher started together. A plain run never imports mpi4py."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from backsolve.errors import InputError, SolveError

# Where launchers put the number of ranks: Open MPI; MPICH, Intel MPI and PMI-2; MVAPICH; Slurm's srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_OPT_OUT = "set BACKSOLVE_MPI=0 to let each process work on its own"


def _launched() -> int:
    if os.environ.get("BACKSOLVE_MPI") == "0":
        return 1
    return next((int(os.environ[name]) for name in _SIZES if os.environ.get(name, "").isdecimal()), 1)


@cache
def world() -> Any:
    """The mpi4py communicator of all ranks, or None unless a launcher started more than one."""
    size = _launched()
    if size < 2:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{size} ranks were started, but mpi4py does not load ({error}); install backsolve[mpi], or {_OPT_OUT}"
        ) from error
    if MPI.COMM_WORLD.size != size:
        raise InputError(
            f"{size} ranks were started, but MPI sees {MPI.COMM_WORLD.size}; "
            f"use the launcher of the MPI that mpi4py loads, or {_OPT_OUT}"
        )
    return MPI.COMM_WORLD


@contextmanager
def together() -> Iterator[None]:
    """A SolveError or InputError on any rank is raised on all, so that all may back off alike.

    Every rank must enter. A rank that fails skips the rest of the block, so no communication may follow, inside it,
    what can fail on some ranks only.
    """
    ranks = world()
    if ranks is None:
        yield
        return
    mine: InputError | SolveError | None = None
    try:
        yield
    except (InputError, SolveError) as error:
        mine = error
    told = ranks.allgather(None if mine is None else (isinstance(mine, InputError), str(mine)))
    for rank, failure in enumerate(told):
        if failure is not None:
            if mine is not None and rank == ranks.rank:
                raise mine
            raise (InputError if failure[0] else SolveError)(failure[1])
