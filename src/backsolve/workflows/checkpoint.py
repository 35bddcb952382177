"""The checkpoint in a result folder.

Inputs, iterates and the ends of earlier solves are written once, each to a file named after the job. Then state.npz,
which says which of them count, takes the place of the last one. So at every moment the folder holds one whole
checkpoint.
"""

import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.files.job import CHECKPOINT, START, STATE, Job, damaged, job_from
from backsolve.files.store import read_archive, write_archive
from backsolve.inverse.result import Record
from backsolve.methods.contract import Checkpoint

_OURS = re.compile(r"[0-9a-f]{8}-(inputs|\d+-(\d+|end))\.npz")


def stored_job(folder: Path) -> tuple[Job, bool] | None:
    """The job of the folder's checkpoint, and whether all its results were written."""
    path = folder / CHECKPOINT / STATE
    if not path.exists():
        return None
    state = read_archive(path)
    if not isinstance(state, dict) or set(state) != {"job", "finished", "solves"}:
        raise damaged(path)
    return job_from(state["job"], path), bool(state["finished"])


def copy(source: Path, target: Path) -> None:
    """Copy a checkpoint to another result folder."""
    try:
        (target / CHECKPOINT).mkdir(parents=True, exist_ok=True)
        (target / CHECKPOINT / STATE).unlink(missing_ok=True)
        names = [path.name for path in (source / CHECKPOINT).iterdir() if _OURS.fullmatch(path.name)]
        for name in [*names, STATE] if names else []:
            shutil.copyfile(source / CHECKPOINT / name, target / CHECKPOINT / name)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None


class Journal:
    """Keeps the checkpoints of a job. It is passed to `solve` as its `progress`; a job may solve several times."""

    def __init__(self, folder: Path, job: Job, show: Callable[[Record], None]) -> None:
        self._folder, self._job, self._show = folder / CHECKPOINT, job, show
        self.inputs: dict[str, bytes] = {}
        self._solves: list[Checkpoint] = []
        self._current = -1
        self._ended = 0
        """The solves that are in files of their own, and not in memory."""
        self._written: set[str] = set()
        if (self._folder / STATE).exists() and (found := _token(folder, job)) in (job.token, job.follows):
            try:
                self._load(found)
            except (KeyError, TypeError, AttributeError, IndexError):
                raise damaged(self._folder / STATE) from None

    def _load(self, token: str) -> None:
        names = [f"{token}-inputs.npz"]
        self.inputs |= {name: raw.tobytes() for name, raw in read_archive(self._folder / names[0]).items()}
        for number, entry in enumerate(read_archive(self._folder / STATE)["solves"]):
            solve = read_archive(self._folder / f"{token}-{number}-end.npz") if entry is None else entry
            files = [f"{token}-{number}-{index}.npz" for index in range(max(len(solve["history"]), 1))]
            if token == self._job.token:
                iterates = tuple(read_archive(self._folder / name) for name in files)
                self._solves.append(Checkpoint(solve["history"], iterates, solve["memory"], solve["trouble"]))
                names += files
            else:
                self._solves.append(Checkpoint((), (read_archive(self._folder / files[-1]),)))
        self._written = set(names) if token == self._job.token else set()

    def __call__(self, record: Record) -> None:
        self._show(record)

    def forget_later_starts(self) -> None:
        """Of the iterates that were taken over from the job before, keep only that of the first solve."""
        self._solves[1:] = [solve for solve in self._solves[1:] if solve.history]

    def recall(self) -> Checkpoint | None:
        self._current += 1
        return self._solves[self._current] if self._current < len(self._solves) else None

    def keep(self, checkpoint: Checkpoint) -> None:
        # A solve that was carried over to another mesh begins its history again.
        self._written.discard(f"{self._job.token}-{self._current}-{len(checkpoint.iterates) - 1}.npz")
        self._solves[self._current : self._current + 1] = [checkpoint]
        self._write(finished=False)

    @property
    def chains(self) -> Path:
        """Where the job's Markov chains are kept until it has finished."""
        return self._folder / f"{self._job.token}-chains.npz"

    def finish(self) -> None:
        self._write(finished=True)
        with suppress(OSError):
            for path in self._folder.glob("????????-chains.npz"):
                path.unlink()

    def _write(self, finished: bool) -> None:
        token = self._job.token
        files: dict[str, Any] = {
            f"{token}-inputs.npz": {name: np.frombuffer(raw, dtype=np.uint8) for name, raw in self.inputs.items()}
        }
        solves: list[Any] = [None] * self._ended
        for number, solve in enumerate(self._solves[self._ended :], self._ended):
            files |= {f"{token}-{number}-{index}.npz": iterate for index, iterate in enumerate(solve.iterates)}
            solves.append({"history": solve.history, "memory": solve.memory, "trouble": solve.failure})
            if number < self._current:
                files[f"{token}-{number}-end.npz"], solves[-1] = solves[-1], None
                self._solves[number], self._ended = Checkpoint(solve.history, ()), number + 1
        for name in files.keys() - self._written:
            write_archive(self._folder / name, files[name])
        job = asdict(replace(self._job, follows=""))
        write_archive(self._folder / STATE, {"job": job, "finished": finished, "solves": solves})
        if STATE not in self._written:
            with suppress(OSError):
                for path in self._folder.iterdir():
                    if path.name == START or (_OURS.fullmatch(path.name) and path.name not in files):
                        path.unlink()
        self._written |= {STATE, *files}


def _token(folder: Path, job: Job) -> str:
    """A job that starts afresh has no need of the checkpoint before it, even if that is damaged."""
    try:
        stored = stored_job(folder)
    except InputError:
        if job.follows:
            raise
        return "none"
    return stored[0].token if stored else "none"
