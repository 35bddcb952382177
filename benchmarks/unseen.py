"""The automatic choice on ten large problems: python -m benchmarks.unseen [--within RATIO] [PROBLEM...]

Each solve is a process of its own, timed from the call of `solve`. Plain Gauss-Newton is stopped at the automatic
choice's time, and any other method at that time over RATIO, which is 1.5 by default. A method counts if it
succeeds and, at a given weight, comes within 0.1 % of the automatic choice's objective. It needs Unix.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

import backsolve as bs
from benchmarks.choice import objective
from benchmarks.choice_problems import METHODS
from benchmarks.common import print_table
from benchmarks.scale_unseen import CASES as LARGE
from benchmarks.unseen_problems import CASES as TEN

CASES = TEN | LARGE


def solve(name: str, method: str, file: str, limit: str) -> None:
    """The alarm ends the process, even inside a factorization."""
    problem = CASES[name].problem(np.load(file))
    began = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    try:
        result = bs.solve(problem, METHODS.get(method), weight=CASES[name].weight, max_iterations=300)
    except bs.InputError:
        print(json.dumps({"status": "refused"}))
        return
    signal.setitimer(signal.ITIMER_REAL, 0.0)
    found = {"seconds": time.perf_counter() - began, "status": result.status, "objective": objective(result)}
    print(json.dumps(found | {"steps": result.iterations, "reason": result.reason}))


def run(name: str, method: str, file: Path, limit: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.unseen", "--solve", name, method, str(file), str(limit)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode not in (0, -signal.SIGALRM):
        print(name, method, done.stderr, file=sys.stderr)
    return json.loads(done.stdout) if done.returncode == 0 else {"status": "stopped"}


def seconds(other: dict[str, Any], ours: dict[str, Any]) -> float:
    """Infinite for a run that does not count."""
    reached = other["status"] == "converged" and other["objective"] <= 1.001 * ours["objective"]
    return other["seconds"] if reached or other["status"] == "fitted" else inf


def rows(names: list[str], within: float, file: Path, methods: list[str]) -> Iterator[list[object]]:
    for name in names:
        np.save(file, CASES[name].clean())
        ours = run(name, "automatic", file, 0.0)
        if (spent := seconds(ours, ours)) == inf:
            yield [name, ours["status"], "", "", "", ""]
            continue
        limits = dict.fromkeys(methods, spent / within) | {"GaussNewton": spent}
        others = {method: seconds(run(name, method, file, limit), ours) for method, limit in limits.items()}
        plain, best = others["GaussNewton"], min(others, key=others.__getitem__)
        yield [
            name,
            ours["reason"].split()[0],
            ours["steps"],
            spent,
            spent / plain if plain < inf else "below 1",
            f"{spent / others[best]:.2f}, {best}" if others[best] < spent / within else f"below {within:g}",
        ]


def table(names: list[str], within: float, methods: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        header = ["problem", "chosen", "steps", "seconds", "over plain Gauss-Newton's", "over the best method's"]
        print_table("The automatic choice", header, rows(names, within, Path(scratch) / "clean.npy", methods))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        solve(*sys.argv[2:])
        sys.exit()
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--within", type=float, default=1.5)
    parser.add_argument("problems", nargs="*", default=list(TEN))
    given = parser.parse_args()
    if strange := set(given.problems) - set(CASES):
        parser.error(f"there is no problem {min(strange)}")
    table(given.problems, given.within, list(METHODS))
