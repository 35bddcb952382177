"""`sample`: Markov chains in rounds, on the cores or the ranks, with progress and a checkpoint between rounds.

A chain's random numbers depend on its number and its iteration alone. So the draws are the same wherever a chain runs,
and wherever it was interrupted.
"""

import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from math import ceil, inf
from pathlib import Path
from threading import Thread
from time import perf_counter, sleep
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, require_count
from backsolve.files.store import read_archive, write_archive
from backsolve.inverse.problem import Problem
from backsolve.inverse.result import Result
from backsolve.limits import require_memory
from backsolve.parallel import ranks, threads
from backsolve.progress import INTERVAL, log, phase
from backsolve.uncertainty.chain import Chain
from backsolve.uncertainty.hamiltonian import ChainState, HamiltonianKernel
from backsolve.uncertainty.laplace import Laplace, solved_objective

_WORTH_PROCESSES = 8.0  # seconds of work, below which they take longer to start than they save
_SHORTEST = 8  # draws of a chain, so that each half has a variance and an autocorrelation
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_ALONE = {"BACKSOLVE_THREADS": "1", "BACKSOLVE_MPI": "0"} | dict.fromkeys(_BLAS_THREADS, "1")


@ranks.all_or_none()
def sample(
    problem: Problem,
    result: Result,
    count: int,
    seed: int = 0,
    *,
    chains: int = 4,
    warmup: int = 150,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Chain:
    """Draw from the true posterior, exp(−misfit − weight × R), by Hamiltonian Monte Carlo about the Laplace one.

    The chains run side by side on the cores, or under mpiexec on the ranks. If they have not converged, it warns.

    Args:
        problem: The problem that was solved.
        result: What `solve` returned for it. It gives the weight, and any errors and priors that were estimated.
        count: The number of draws, of all chains together.
        seed: Of the draws. 0 by default.
        chains: The number of independent chains, which R-hat compares. 4 by default.
        warmup: The iterations of each chain that tune its step and are then dropped. 150 by default.
        checkpoint: A file in which the chains are kept as they go. If it exists they go on from there, also to a larger
            count. By default there is none.
        progress: Called every few seconds with the iterations done and their total, warm-up included; under mpiexec,
            on rank 0 alone. The same goes to the logger `backsolve`, at the level INFO.

    Returns:
        The draws, as `chain[name]`, with their effective sample sizes and R-hat.
    """
    for name, value, least in (("count", count, 1), ("seed", seed, 0), ("chains", chains, 1), ("warmup", warmup, 0)):
        require_count(name, value, least)
    length = max(ceil(count / chains), _SHORTEST)
    with ExitStack() as stack, threads.blas_threads(1):
        with ranks.collective(False), phase("Finding the Laplace approximation"):
            objective = solved_objective(problem, result)
            require_memory(16.0 * chains * length * objective.space.size, f"keeping {count:,} draws", "draw fewer")
            laplace = Laplace(objective, result, None, np.random.default_rng(0).standard_normal)
            kernel = HamiltonianKernel(objective, laplace, warmup, seed)
            states = [kernel.start(number) for number in range(chains)]
            fingerprint = kernel.fingerprint()
        store = _Store(checkpoint, {"seed": seed, "chains": chains, "warmup": warmup}, fingerprint)
        draws = np.empty((chains, length, objective.space.size))
        if (earlier := ranks.broadcast(store.read)) is not None:
            states = earlier[0]
            draws[:, : earlier[1].shape[1]] = earlier[1][:, :length]
        pool, pace, stride, told = None, inf, 2, perf_counter()
        may_spawn = ranks.count() == 1 < min(chains, threads.count()) and not multiprocessing.current_process().daemon
        while (first := states[0].iteration) < warmup + length:
            began, until = perf_counter(), min(first + stride, warmup + length)
            if may_spawn and _WORTH_PROCESSES < pace * (warmup + length - first) < inf:
                posterior = problem, result, laplace, warmup, seed
                pool, may_spawn = _processes(stack, chains, posterior, fingerprint), False
            moved = _round(kernel, pool, states, until)
            states, rows = [state for state, _ in moved], slice(max(first - warmup, 0), max(until - warmup, 0))
            draws[:, rows] = [new for _, new in moved]
            pace = ranks.allgather((perf_counter() - began) / (until - first))[0]
            stride, last = max(1, min(4 * stride, int(INTERVAL / pace))), until == warmup + length
            ranks.broadcast(lambda: store.write(states, draws[:, : rows.stop], last))  # noqa: B023
            if (ranks.count() == 1 or ranks.rank() == 0) and (last or perf_counter() - told > INTERVAL / 2.0):
                told, left = perf_counter(), pace * (warmup + length - until)
                log.info("Sampling: %d of %d iterations of each chain, about %.0f s left", until, warmup + length, left)
                if progress is not None:
                    progress(chains * until, chains * (warmup + length))
        chain = Chain(objective, result, draws, count, states, warmup)
    if not chain.success:
        warnings.warn(chain.message, stacklevel=3)
    return chain


def _round(
    kernel: HamiltonianKernel, pool: Any, states: list[ChainState], until: int
) -> list[tuple[ChainState, Array]]:
    """Every chain, advanced to an iteration."""
    if pool is not None:
        return list(pool.map(_advance, states, [until] * len(states)))
    numbers = ranks.local_range(len(states))
    with ranks.together("a round of the chains"), ranks.collective(False):
        moved = [kernel.advance(states[number], until) for number in numbers]
    return [each for part in ranks.allgather(moved) for each in part]


def _processes(stack: ExitStack, chains: int, posterior: tuple[Any, ...], fingerprint: Array) -> Any:
    """A pool whose processes each hold the posterior. None if it cannot go to another process, or differs there."""
    import cloudpickle
    from loky import ProcessPoolExecutor

    try:
        packed = cloudpickle.dumps(posterior)
        cloudpickle.loads(packed)
        size = min(chains, threads.count())
        pool = ProcessPoolExecutor(size, initializer=_receive, initargs=(packed, os.getpid()), env=_ALONE)
        stack.callback(pool.shutdown, kill_workers=True)
        if _same(pool.submit(_fingerprint).result(), fingerprint):
            return pool
        log.info("The model gives other values in a new process, so the chains take turns on one core.")
    except Exception as error:  # whatever a user's simulator holds
        log.info("The model cannot be pickled (%s), so the chains take turns on one core.", error)
    return None


def _same(first: Array, second: Array) -> bool:
    """Whether two fingerprints agree, but for rounding."""
    rounding = 1e-9 * np.abs(first[np.isfinite(first)]).mean()
    return first.shape == second.shape and bool(np.allclose(first, second, 1e-6, rounding))


_kernels: list[HamiltonianKernel] = []
"""In a process of the pool, its one kernel."""


def _receive(packed: bytes, parent: int) -> None:
    """Set up a process of the pool. It ends with its parent, even if that is killed."""
    Thread(target=_end_with, args=(parent,), daemon=True).start()
    problem, result, laplace, warmup, seed = pickle.loads(packed)
    _kernels.append(HamiltonianKernel(solved_objective(problem, result), laplace, warmup, seed))


def _end_with(parent: int) -> None:
    if sys.platform == "win32":  # there an orphan keeps its parent's number
        import _winapi

        with suppress(OSError):  # the parent has gone already
            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            sleep(1.0)
    os._exit(1)


def _fingerprint() -> Array:
    return _kernels[0].fingerprint()


def _advance(state: ChainState, until: int) -> tuple[ChainState, Array]:
    return _kernels[0].advance(state, until)


class _Store:
    """The checkpoint of one posterior's chains. It is written no oftener than takes a tenth of the time."""

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, int], fingerprint: Array) -> None:
        self._path, self._settings = None if path is None else Path(path), settings
        self._posterior, self._due = fingerprint, 0.0

    def read(self) -> tuple[list[ChainState], Array] | None:
        if self._path is None or not self._path.exists():
            return None
        found = read_archive(self._path)
        if not (isinstance(found, dict) and set(found) == {"settings", "posterior", "states", "draws"}):
            raise InputError(f"{self._path} holds no chains; name another file as the checkpoint")
        if found["settings"] != self._settings:
            settings = ", ".join(f"{name}={value}" for name, value in found["settings"].items())
            raise InputError(f"{self._path} holds chains with {settings}; give those, or another file")
        if not _same(found["posterior"], self._posterior):
            raise InputError(f"{self._path} holds the chains of another problem or result; name another file")
        return [ChainState(**state) for state in found["states"]], found["draws"]

    def write(self, states: list[ChainState], draws: Array, last: bool) -> None:
        if self._path is not None and (last or perf_counter() > self._due):
            began, kept = perf_counter(), {"states": [asdict(state) for state in states], "draws": draws}
            write_archive(self._path, {"settings": self._settings, "posterior": self._posterior} | kept)
            self._due = began + 10.0 * (perf_counter() - began)
