"""The default solver on large 3D equations: python -m benchmarks.scale [--rounds N] [PART ...] [--cases CASE ...]

growth   each case on its full mesh, and on one with an eighth of the unknowns
peers    a log coefficient on 48³ beside release c05ee47, and beside hIPPYlib as benchmarks/hippylib.py installs it
ranks    the first of the cases on one, two and four ranks of one thread each; run it with the Python of .venv-mpi
unseen   the default beside other methods, on five problems that its estimate of cost was not drawn from

Each run is a new process, and is timed from after its imports: mesh, forms and solve. A run of over 20 s is made
only once.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import backsolve as bs
from benchmarks.common import ROOT, Runs, alternate, measure, print_table, speedup_text
from benchmarks.hippylib import hippylib_python, run
from benchmarks.scale_problems import CASES

RELEASE, SHORT = "c05ee47", 20.0
RIVALS = ["LowRank", "DataSpace", "Secant", "Shifted", "QuasiNewton", "Schwarz"]


def invert(name, cells, file):
    import backsolve.physics.equation.transient.time_integration  # noqa: F401  (an Equation would import SymPy late)

    case, data, began = CASES[name], dict(np.load(file)), time.perf_counter()
    problem = case.problem(int(cells), data)
    result = bs.solve(problem, weight=case.weight)
    seconds, last = time.perf_counter() - began, result.history[result.best]
    if not result.success:
        sys.exit(result.message)
    found = {"seconds": seconds, "cost": last.misfit + last.weight * last.regularization, "by": result.reason}
    found |= {"steps": result.iterations, "cg": sum(record.inner_iterations for record in result.history)}
    estimate = getattr(problem.model, "peak_bytes", float)() / 1e6
    if bs.rank() == 0:
        print(json.dumps(found | {"unknowns": len(result.parameter), "estimate": estimate}))


def forward(name, cells):
    """The seconds of a forward solve with its assembly and set-up, and the bytes a second that its V-cycles move."""
    from backsolve.linalg.amg.hierarchy import Hierarchy

    case, cycle, spent = CASES[name], Hierarchy.cycle, np.zeros(2)

    def timed(hierarchy, *given, **named):
        began, found = time.perf_counter(), cycle(hierarchy, *given, **named)
        spent[:] += hierarchy.traffic(1), time.perf_counter() - began
        return found

    model, Hierarchy.cycle = case.model(int(cells)), timed
    model.predict(0.0, [0.5, 0.5, 0.5])  # the patterns and the orderings are made once for all solves
    began = time.perf_counter()
    model.predict(case.truth, [0.5, 0.5, 0.5])
    print(json.dumps({"seconds": time.perf_counter() - began, "rate": spent[0] / (spent[1] or 1.0)}))


def streaming():
    """The bytes a second that x += y moves on one core, as a solve for one vector has."""
    (x, y), seconds = np.ones((2, 2**25)), []
    for _ in range(5):
        began = time.perf_counter()
        x += y
        seconds.append(time.perf_counter() - began)
    return 3 * x.nbytes / np.median(seconds)


def ours(*words, **environment):
    return partial(run, [sys.executable, "-m", "benchmarks.scale", "--job", *words], **environment)


def repeated(programs, rounds):
    """Each program once, and the short ones for the further rounds."""
    first = alternate(programs, 1)
    short = {name: programs[name] for name, runs in first.items() if runs.median.seconds < SHORT}
    more = alternate(short, rounds - 1) if rounds > 1 else {}
    return {name: Runs([*runs.each, *(more[name].each if name in more else ())]) for name, runs in first.items()}


def stored(name, cells, folder):
    np.savez(file := folder / f"{name}{cells}.npz", **CASES[name].data(cells))
    return file


def growth(names, rounds, folder):
    def rows():
        bandwidth = streaming()
        for name in names:
            full, sizes = CASES[name].cells, (CASES[name].cells // 2, CASES[name].cells)
            small, large = repeated(
                {n: ours("invert", name, n, stored(name, n, folder)) for n in sizes}, rounds
            ).values()
            if small.failure or large.failure:
                yield name, small, large
                continue
            solve, (less, more) = ours("forward", name, full)().found, (runs.median.found for runs in (small, large))
            pairs = (f"{less[key]} / {more[key]}" for key in ("steps", "cg"))
            yield (
                *(name, f"{full}³", small, large, more["seconds"] / less["seconds"], *pairs),
                *(f"{more['MB'] / 1e3:.2f} / {more['estimate'] / 1e3:.2f}", solve["seconds"]),
                *(f"{more['seconds'] / solve['seconds']:.0f}", f"{solve['rate'] / bandwidth:.0%}"),
                " / ".join(each["by"].split()[0] for each in (less, more)),
            )

    header = ["case", "cells", "an eighth, s", "whole, s", "ratio", "steps", "iterations", "GB / estimate"]
    print_table("Growth", [*header, "forward, s", "in forward solves", "of the bandwidth", "chosen"], rows())


def peers(rounds, folder, limit, cells=48):
    release = folder / "release"
    release.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    script = [hippylib_python(), ROOT / "benchmarks" / "peers" / "hippylib_runs.py"]
    ranks = ["mpiexec", "-n", 2, *["--allow-run-as-root"] * (os.geteuid() == 0)]

    def theirs(size):
        file, one = stored("points", size, folder), partial(partial, run, limit=limit, OMP_NUM_THREADS="1")
        return {
            "hIPPYlib, factors": one([*script, "coefficient", size, file]),
            "hIPPYlib, multigrid": one([*script, "multigrid", size, file]),
            "hIPPYlib, multigrid on two ranks": one([*ranks, *script, "multigrid", size, file]),
        }

    def mine(size):
        job = "invert", "points", size, stored("points", size, folder)
        return {"backsolve": ours(*job), f"release {RELEASE}": ours(*job, PYTHONPATH=str(release / "src"))}

    alternate(theirs(4) | mine(30), 1)  # every side compiles and caches what it needs
    mine(cells)["backsolve"]()  # a large mesh takes further kernels
    trial = alternate(theirs(cells // 2), 1)
    print_table(f"hIPPYlib on {cells // 2}³", ["with", "seconds"], trial.items())
    # Factors grow faster with the mesh than multigrid, so they run on the whole mesh only if they lead on the half.
    ranked = sorted((name for name in trial if not trial[name].failure), key=lambda name: trial[name].median.seconds)
    best = {ranked[0], next(name for name in ranked if "multigrid" in name)}
    runs = repeated(mine(cells) | {name: each for name, each in theirs(cells).items() if name in best}, rounds)
    rows = (
        [name, each, speedup_text(Runs([runs["backsolve"].median] * len(each.each)), each)]
        + ([] if each.failure else [f"{each.median.found[key]:.8g}" for key in ("steps", "cg", "cost", "MB")])
        for name, each in runs.items()
    )
    print_table(f"On {cells}³", ["", "seconds", "over ours", "steps", "iterations", "cost", "MB"], rows)


def on_ranks(name, cells, rounds, folder):
    """The memory of a run is that of its largest process. Four ranks may share cores, so their time says nothing."""
    beside, file = Path(sys.executable).with_name("mpiexec"), stored(name, cells, folder)
    threads = dict.fromkeys(("BACKSOLVE_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

    def job(count, size):
        words = [beside if beside.exists() else "mpiexec", "-n", count, sys.executable, "-m", "benchmarks.scale"]
        return partial(run, [*words, "--job", "invert", name, size, file], **threads)

    job(2, 30)()  # compiles
    runs = repeated({count: job(count, cells) for count in (1, 2)}, rounds) | alternate({4: job(4, cells)}, 1)
    one = runs[1].median
    rows = (
        [count, each, one.seconds / each.median.seconds, each.median.megabytes, each.median.megabytes / one.megabytes]
        + [f"{each.median.found[key]:.8g}" for key in ("steps", "cg", "cost")]
        for count, each in runs.items()
    )
    header = ["ranks", "seconds", "speed-up", "MB", "of one's", "steps", "iterations", "cost"]
    print_table(f"{name} on {cells}³", header, rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        {"invert": invert, "forward": forward}[sys.argv[2]](*sys.argv[3:])
        sys.exit()
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cells", type=int, help="along each axis, for the part `ranks`")
    parser.add_argument("--limit", type=float, default=1e6, help="the seconds after which hIPPYlib is stopped")
    parser.add_argument("parts", nargs="*", default=["growth", "peers", "unseen"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if "growth" in given.parts:
            measure([sys.executable, "-m", "benchmarks.scale", "--job", "forward", "points", 36])  # compiles
            growth(given.cases, given.rounds, Path(scratch))
        if "ranks" in given.parts:
            on_ranks(given.cases[0], given.cells or CASES[given.cases[0]].cells, given.rounds, Path(scratch))
        if "peers" in given.parts:
            peers(given.rounds, Path(scratch), given.limit)
    if "unseen" in given.parts:
        from benchmarks.unseen import LARGE, table

        table(list(LARGE), 1.25, RIVALS)
