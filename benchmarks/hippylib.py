"""The default solver beside a tuned hIPPYlib: python -m benchmarks.hippylib [--rounds N] [--seed S] [CASE...]

A case is 2d:CELLS:POINTS or 3d:CELLS:POINTS for a log coefficient, initial:CELLS:POINTS for the initial state of
advection and diffusion, or elastic:CELLS:POINTS for a log shear modulus from displacements. Each side is a new process,
and is timed from after its imports: mesh, forms and solve.
hIPPYlib needs FEniCS from Debian; BACKSOLVE_HIPPYLIB names the Python that has both:

    apt-get install --no-install-recommends python3-dolfin python3-scipy python3-matplotlib python3-venv libopenblas0-pthread
    /usr/bin/python3 -m venv --system-site-packages .venv-hippylib
    .venv-hippylib/bin/pip install --no-deps hippylib==3.2.0
"""  # noqa: E501

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import backsolve as bs
from benchmarks.common import ROOT, Measured, alternate, measure, print_table, speedup_text

CASES = [f"{mesh}:{points}" for mesh in ("2d:128", "2d:256", "3d:32") for points in (50, 200, 2000)]
CASES += ["initial:128:80", "elastic:32:400", "elastic:64:400", "elastic:128:400", "elastic:128:2000"]
TIMES = np.linspace(1.0, 4.0, 16)


def transport(cells: int) -> bs.Equation:
    """In a cellular flow, which both programs interpolate linearly."""
    mesh = bs.grid((cells, cells), simplices=True)
    x, y = np.pi * mesh.points.T
    return bs.Equation(
        mesh,
        lambda grad_u: 0.003 * grad_u,
        lambda grad_u, a, b: a * grad_u[0] + b * grad_u[1],
        known={"a": -np.sin(x) * np.cos(y) / 2, "b": np.cos(x) * np.sin(y) / 2},
        time=bs.Time(40, 4.0, initial=lambda m: m),
    )


def elasticity(cells: int) -> bs.Equation:
    """A block that is held at the bottom and pressed and sheared at the top, with Poisson's ratio 0.4."""
    return bs.Equation(
        bs.grid((cells, cells), simplices=True),
        lambda grad_u, div_u, m: bs.exp(m) * (2 * bs.sym(grad_u) + 4 * div_u * np.eye(2)),
        dirichlet={"bottom": (0, 0)},
        neumann={"top": (0.02, -0.1)},
        state=bs.State(vector=True),
    )


def observations(kind: str, cells: int, count: int, seed: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    points = random.uniform(0.05, 0.95, (count, 3 if kind == "3d" else 2))
    x, y, sd = points[:, 0], points[:, -1], 0.002
    if kind == "initial":
        spill = lambda x: np.minimum(0.5, np.exp(-100 * ((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2)))  # noqa: E731
        clean = transport(cells * 3 // 2).predict(spill, points, times=TIMES)
        sd = 0.01 * clean.max()
    elif kind == "elastic":
        lump = lambda x: 1.5 * np.exp(-50 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2))  # noqa: E731
        clean = elasticity(192).predict(lump, points)
        sd = 0.01 * np.abs(clean).max()
    else:
        clean = y + 0.08 * np.sin(np.pi * y) * np.cos(2 * np.pi * x) + 0.05 * np.sin(2 * np.pi * y)
    return {"points": points, "values": clean + random.normal(0, sd, clean.shape), "sd": np.array(sd)}


def problem(kind: str, cells: int, points: np.ndarray, values: np.ndarray, sd: np.ndarray) -> bs.Problem:
    if kind == "initial":
        return bs.Problem(transport(cells), bs.Observations(points, values, float(sd), times=TIMES), bs.H1(mass=8.0))
    if kind == "elastic":
        return bs.Problem(elasticity(cells), bs.Observations(points, values, float(sd)), bs.H1(mass=1.0))
    mesh = bs.grid((cells,) * points.shape[1], simplices=True)
    model = bs.Equation(mesh, lambda grad_u, m: bs.exp(m) * grad_u, dirichlet={"bottom": 0.0, "top": 1.0})
    return bs.Problem(model, bs.Observations(points, values, float(sd)), bs.H1(mass=1.0))


def ours(kind: str, cells: str, file: str) -> None:
    import backsolve.physics.equation.transient.time_integration  # noqa: F401  (an Equation would import SymPy late)

    given, began = dict(np.load(file)), time.perf_counter()
    result = bs.solve(problem(kind, int(cells), **given), weight=1.0)
    seconds, last = time.perf_counter() - began, result.history[result.best]
    counts = {"steps": result.iterations, "cg": sum(record.inner_iterations for record in result.history)}
    print(json.dumps({"seconds": seconds, "cost": last.misfit + last.regularization, "by": result.reason} | counts))


def run(command: list[object], limit: float = 1e6, **environment: str) -> Measured:
    if (whole := measure(command, limit, **environment)).failure:
        return whole
    found = json.loads(whole.output.splitlines()[-1])
    return replace(whole, seconds=found["seconds"], found=found | {"MB": whole.megabytes})


def hippylib_python() -> Path:
    python = Path(os.environ.get("BACKSOLVE_HIPPYLIB", ROOT / ".venv-hippylib" / "bin" / "python"))
    if not python.exists():
        sys.exit(__doc__)
    return python


def rows(cases: list[str], rounds: int, seed: int, folder: Path) -> Iterator[list[object]]:
    python = hippylib_python()
    file, script = folder / "data.npz", ROOT / "benchmarks" / "peers" / "hippylib_runs.py"

    def programs(kind: str, cells: int, count: int) -> dict[str, partial[Measured]]:
        np.savez(file, **observations(kind, cells, count, seed))
        theirs = [python, script, kind if kind in ("initial", "elastic") else "coefficient", cells, file]
        mine = [sys.executable, "-m", "benchmarks.hippylib", "--ours", kind, cells, file]
        return {"ours": partial(run, mine), "peer": partial(run, theirs, OMP_NUM_THREADS="1")}

    for kind in sorted({case.split(":")[0] for case in cases}):  # both sides compile and cache what they need
        alternate(programs(kind, 8, 20), 1)
    for case in cases:
        kind, cells, count = case.split(":")
        both = alternate(programs(kind, int(cells), int(count)), rounds).values()
        mine, theirs = (runs.median.found for runs in both)
        same = -1e-4 <= mine["cost"] / theirs["cost"] - 1.0 <= 1e-7  # the peer may stop a little higher, we may not
        ratio = speedup_text(*both) if same else "no ratio"
        pairs = (f"{mine[key]:.{digits}g} / {theirs[key]:.{digits}g}" for key, digits in FIGURES.items())
        yield [case, ratio, *both, *pairs, mine["by"].split()[0]]


FIGURES = {"steps": 3, "cg": 4, "cost": 8, "MB": 4}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--ours"]:
        ours(*sys.argv[2:])
        sys.exit()
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("cases", nargs="*", default=CASES)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        header = ["case", "times faster", "backsolve, s", "hIPPYlib, s", *FIGURES, "chosen"]
        print_table("backsolve / hIPPYlib", header, rows(given.cases, given.rounds, given.seed, Path(scratch)))
