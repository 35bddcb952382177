"""One misfit and gradient of the large survey, in a process of its own: python -m benchmarks.haber_gradient IN OUT"""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import backsolve as bs
from backsolve.inverse.objective import Objective
from backsolve.kernels import simd
from backsolve.parallel import threads
from benchmarks import haber_cases as cases
from benchmarks.common import Measured, measure

OURS = [sys.executable, "-m", "benchmarks.haber_gradient"]


def difference(run, exact):
    """The relative difference of two runs' gradients."""
    return float(np.linalg.norm(run.found - exact.found) / np.linalg.norm(exact.found))


_data = cache(cases.large_data)


def timed(command, cells, *arguments):
    """At the model half way to the true one. The process first takes a gradient at another, and nothing is reused."""
    data, model = _data(33), np.log(cases.peaks(cases.cube(cells).centres.T)) / 2
    with tempfile.TemporaryDirectory() as scratch:
        given, found = Path(scratch) / "problem.npz", Path(scratch) / "gradient.npy"
        np.savez(
            given, model=model, sources=cases.large_survey()[0], receivers=data.where, values=data.values, sd=data.sd
        )
        run = measure([*command, given, found, *arguments])
        return Measured(float(run.output.split()[-1]), run.megabytes, found=np.load(found))


def _fastest(work, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def bandwidths():
    """In GB/s on all threads: of the 65³ solve, counting each array once for each read and write; and of x += y."""
    mesh = cases.cube(65)
    network = bs.InsulatedBox(mesh, cases.large_survey()[0])._network
    solver = network.solver(cases.peaks(mesh.centres.T))
    rhs = simd.zeros((solver.hierarchy.sizes[0], simd.WIDTH), float)
    rhs[np.random.default_rng(0).choice(len(rhs), (2, simd.WIDTH)), np.arange(simd.WIDTH)] = [[1.0], [-1.0]]
    seconds = _fastest(lambda: threads.each(solver.solve_block, [rhs] * threads.count()), 3)
    row = 4 * simd.WIDTH
    finest, cycle = solver.hierarchy.finest, solver.hierarchy.traffic(simd.WIDTH)
    matrix = 8 * finest.entries + 12 * len(rhs)
    # CG updates the direction, its image, the residual and the solution, which is in double precision.
    moved = (solver.iterations + 1) * cycle + solver.iterations * (matrix + 10 * row * len(rhs))
    x, y = np.ones((2, 2**25))
    streaming = _fastest(lambda: threads.each(lambda s: np.add(x[s], y[s], out=x[s]), threads.chunks(len(x))), 5)
    return threads.count() * moved / seconds / 1e9, 3 * x.nbytes / streaming / 1e9


def main(source, target, tolerance=None):
    given = np.load(source)
    model, settings = given["model"], {} if tolerance is None else {"tolerance": float(tolerance)}
    box = bs.InsulatedBox(cases.cube(round(len(model) ** (1 / 3))), given["sources"], **settings)
    with threads.blas_threads(1):
        objective = Objective(bs.Problem(box, bs.Observations(given["receivers"], given["values"], given["sd"])))
        for variable in (0 * model, model)[tolerance is not None :]:
            began = time.perf_counter()
            gradient = objective.at(variable).gradient
    print(time.perf_counter() - began)
    np.save(target, gradient)


if __name__ == "__main__":
    main(*sys.argv[1:])
