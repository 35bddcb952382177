"""The processes that an MPI launcher started together, and the collective operations among them.

MPI is initialized by the first operation that needs the other ranks, and never by an import. A plain run never imports
mpi4py, and every operation here is then that of a single rank.
"""

import atexit
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import prod
from time import sleep
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar

from backsolve.errors import InputError, SolveError

if TYPE_CHECKING:
    from backsolve.arrays import Array, Indices
    from backsolve.parallel.lockstep import Lockstep

Value = TypeVar("Value")

# Where launchers put the number of ranks and this process's rank: Open MPI; MPICH, Intel MPI and PMI-2; MVAPICH; srun.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
_COLLECTIVE: ContextVar[bool] = ContextVar("collective", default=True)
_PIECE = 2**26  # entries in one message, whose count MPI keeps in 32 bits


@dataclass(frozen=True)
class Launch:
    """What a launcher's environment variables say of this process. Reading them involves no other process."""

    size: int
    first: bool
    """Whether this is rank 0."""
    slurm_only: bool
    """Whether only Slurm's variables are set, as they are for any task of a job step, even a shell."""
    process: int


def _read_launch() -> Launch | None:
    for size, number in _LAUNCHERS.items() if os.environ.get("BACKSOLVE_MPI") != "0" else ():
        if os.environ.get(size, "").isdecimal():
            ranks, first = int(os.environ[size]), os.environ.get(number, "0") == "0"
            return Launch(ranks, first, size.startswith("SLURM"), os.getpid()) if ranks > 1 else None
    return None


_launch = _read_launch()
_lockstep: "Lockstep | None" = None


def launch() -> Launch | None:
    """None unless a launcher started this very process as one of several. A forked child is no rank."""
    return _launch if _launch is not None and _launch.process == os.getpid() else None


def run_alone() -> None:
    """Let this process work as if no launcher had started it. It must not have joined the others."""
    global _launch
    _launch = None


def guard_launch() -> None:
    """Under a launcher, make an uncaught exception end all ranks. This involves no other process."""
    if launch() is None:
        return
    os.environ["BACKSOLVE_MPI"] = "0"  # a child process inherits the launcher's variables, but is no rank
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if _lockstep is not None:
            report_fatal(lambda: show(kind, error, trace), error, 1)
        elif (started := launch()) is None or started.slurm_only or hasattr(sys, "ps1"):
            show(kind, error, trace)
        else:
            _end_before_joining(started, lambda: show(kind, error, trace))

    sys.excepthook = hook


def _end_before_joining(started: Launch, report: Callable[[], None]) -> None:
    """End by a signal: after a mere exit status, MPICH's launcher would leave the others waiting in MPI_Init."""
    if not started.first:
        sleep(2.0)  # if the first rank has failed too, only it reports
    try:
        report()
        sys.stdout.flush()
        sys.stderr.flush()
        sleep(0.3)  # for the launcher to pass the text on
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _joined() -> "Lockstep | None":
    """The link to the other ranks, if there are any. The first call is collective."""
    global _lockstep
    if _lockstep is None and (started := launch()) is not None:
        _lockstep = _join(started.size)
        atexit.register(_lockstep.leave)
    return _lockstep


def _join(size: int) -> "Lockstep":
    from backsolve.parallel.lockstep import OPT_OUT, Lockstep

    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{size} ranks were started, but mpi4py does not load ({error}); install backsolve[mpi], or {OPT_OUT}"
        ) from None
    if MPI.COMM_WORLD.size != size:
        raise InputError(
            f"{size} ranks were started, but MPI sees {MPI.COMM_WORLD.size}; "
            f"use the launcher of the MPI that mpi4py loads, or {OPT_OUT}"
        )
    return Lockstep(MPI)


def _step() -> "Lockstep | None":
    """The link to the other ranks, if operations are collective here."""
    return _joined() if _COLLECTIVE.get() and launch() is not None else None


def world() -> Any:
    """The mpi4py communicator of all ranks, or None unless a launcher started more than one."""
    return None if (step := _step()) is None else step.mpi.COMM_WORLD


def rank() -> int:
    """This process's MPI rank. Let rank 0 do a script's own printing and drawing.

    Under a launcher, the first call of `rank` or of a solve initializes MPI, so all ranks must get that far.

    Returns:
        The rank, counted from 0, under mpiexec or srun. In a plain run, or with BACKSOLVE_MPI=0, it is 0.

    Raises:
        InputError: Several ranks were started, but mpi4py is missing or belongs to another MPI than the launcher.
    """
    return 0 if (step := _joined()) is None else step.rank


def count() -> int:
    """The number of ranks that take part in collective operations."""
    return 1 if (step := _step()) is None else step.size


def threads() -> int | None:
    """The threads for each rank, or None in a plain run. It is 1 until the ranks have joined and compared cores."""
    if _lockstep is not None:
        return _lockstep.threads
    return None if _launch is None else 1


def local_range(size: int) -> range:
    """This rank's part of range(size). It is empty on the last ranks if there is not enough for all."""
    if (step := _step()) is None:
        return range(size)
    return _block_range(size, step.rank, step.size)


def _block_range(size: int, number: int, ranks: int) -> range:
    each, extra = divmod(size, ranks)
    return range(number * each + min(number, extra), (number + 1) * each + min(number + 1, extra))


@contextmanager
def collective(wanted: bool) -> Iterator[None]:
    """Within collective(False), a rank acts as if there were no others."""
    token = _COLLECTIVE.set(wanted)
    try:
        yield
    finally:
        _COLLECTIVE.reset(token)


def agree(topic: str) -> None:
    """Raise InputError on all ranks, unless all pass the same text."""
    if (step := _step()) is not None:
        step.synchronize(topic)


@contextmanager
def together(topic: str = "a step to take") -> Iterator[None]:
    """A SolveError or InputError on any rank is raised on all, so that all may back off alike.

    Every rank must enter. A rank that fails skips the rest of the block. So inside it, what can fail on some ranks
    only may be followed by this module's exchanges, but by no others.
    """
    if (step := _step()) is None:
        yield
        return
    try:
        yield
    except (InputError, SolveError) as error:
        if not hasattr(error, "on_all_ranks"):
            step.synchronize(topic, error)
        raise
    step.synchronize(topic)


@contextmanager
def all_or_none() -> Iterator[None]:
    """An exception may leave this block on all ranks. If it leaves on some only, the job ends with it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if (step := _step()) is not None:
            step.fail(lambda failure=error: _report(step, failure), _status(error))  # type: ignore[misc]
        raise


def _report(step: "Lockstep", error: BaseException) -> None:
    if isinstance(error, SystemExit):
        step.say(f"has exited ({error.code}) while others still need it")
    elif isinstance(error, InputError | SolveError | MemoryError):
        step.say(f"has failed ({str(error) or 'out of memory'})")
    else:
        sys.__excepthook__(type(error), error, error.__traceback__)


def _status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError | SolveError | MemoryError) else 1


def report_fatal(report: Callable[[], None], error: BaseException, status: int) -> None:
    """Report, on one rank, the error that ends this process. Unless all have failed, it ends the others too."""
    if _lockstep is None and (started := launch()) is not None and not started.first:  # MPI cannot be had
        sleep(2.0)  # a launcher may kill the first rank as soon as another exits
        return
    step = _lockstep if launch() is not None and (isinstance(error, KeyboardInterrupt) or _COLLECTIVE.get()) else None
    if step is not None:
        if isinstance(error, KeyboardInterrupt):
            step.abort(report, 130)
        step.fail(report, status)
    if step is None or step.rank == 0:
        report()


def broadcast(work: Callable[[], Value]) -> Value:
    """The first rank does the work, and all get its outcome or its error."""
    if (step := _step()) is None:
        return work()
    with together("a message to await from rank 0"), collective(False):
        found = work() if step.rank == 0 else None
    outcome: Value = step.comm.bcast(found)
    return outcome


def allgather(value: Value) -> list[Value]:
    """Every rank's value, in the order of the ranks."""
    if (step := _step()) is None:
        return [value]
    step.synchronize("a message for all")
    return list(step.comm.allgather(value))


def alltoall(values: list[Value]) -> list[Value]:
    """Send each rank its value from the list, and receive one from each."""
    if (step := _step()) is None:
        return values
    step.synchronize("a message for each")
    return list(step.comm.alltoall(values))


def largest(part: Any) -> Any:
    """Put the maximum over the ranks in place of a contiguous array."""
    if (step := _step()) is not None:
        step.synchronize(f"a maximum of shape {part.shape}")
        step.wait(step.comm.Iallreduce(step.mpi.IN_PLACE, part, step.mpi.MAX), part.nbytes)
    return part


def add_up(part: "Array") -> "Array":
    """Put the sum over the ranks in place of a contiguous array. There is no handshake."""
    assert _lockstep is not None
    _lockstep.wait(_lockstep.comm.Iallreduce(_lockstep.mpi.IN_PLACE, part), part.nbytes)
    return part


def exchange(rows: "Array", sent: "Indices", received: "Indices") -> "Array":
    """Send the ranks so many of the rows each, in order, and receive so many from each. There is no handshake."""
    import numpy as np

    assert _lockstep is not None
    rows, found = np.ascontiguousarray(rows), np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    size, byte = rows.itemsize * prod(rows.shape[1:]), _lockstep.mpi.BYTE
    request = _lockstep.comm.Ialltoallv([rows, (size * sent, None), byte], [found, (size * received, None), byte])
    _lockstep.wait(request, rows.nbytes + found.nbytes)
    return found


def write_once(path: str | os.PathLike[str], write: Callable[[], None]) -> None:
    """The first rank writes, and those that would write the same path wait until it has.

    The first never waits, so a script may just as well call this on that rank alone. A script that drives
    MPI itself may be here on one rank before the ranks have joined; they are not made to join for a write.
    """
    if (_lockstep is None and "mpi4py.MPI" in sys.modules) or (step := _step()) is None:
        return write()
    name = os.path.abspath(path)
    if step.rank and step.await_writing(name):
        return None
    try:
        with collective(False):
            write()
    except InputError as error:
        step.notify(name, str(error))
        raise
    return step.notify(name, None)


def allreduce(part: "Array", what: str = "an array") -> "Array":
    """The sum over the ranks, on each of them. The part may be overwritten."""
    if (step := _step()) is None:
        return part
    step.synchronize(f"{what} of shape {part.shape}")
    whole = part if part.flags.c_contiguous and part.flags.writeable else part.copy()
    flat = whole.reshape(-1)
    for first in range(0, len(flat), _PIECE):
        step.wait(step.comm.Iallreduce(step.mpi.IN_PLACE, flat[first : first + _PIECE]), flat.nbytes)
    return whole


def reduce_scatter(part: "Array") -> "Array":
    """This rank's `local_range` of the rows of the sum."""
    if (step := _step()) is None:
        return part
    step.synchronize(f"a matrix of shape {part.shape}")
    ranges = [_block_range(len(part), each, step.size) for each in range(step.size)]
    local = part[ranges[step.rank].start : ranges[step.rank].stop].copy()
    step.wait(step.comm.Ireduce_scatter(part, local, [len(rows) * part.shape[1] for rows in ranges]), part.nbytes)
    return local
