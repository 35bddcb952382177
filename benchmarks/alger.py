"""The experiments of Alger et al. (2017): python -m benchmarks.alger [--headline] [PART ...]

The parts are table, figures, scaling and coefficient; by default all. Figures 2-4 go to the folder alger/.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

import backsolve as bs
from benchmarks.alger_problems import SIZE, Setup
from benchmarks.common import measure, print_table
from benchmarks.problems import bump, counts

TABLE_1 = {25: 51, 50: 50, 75: 51, 100: 51, 125: 51, 150: 51, 175: 51, 200: 51, 225: 51, 250: 51}
VARIANTS = ("exact", "lumped", "amg", "multigrid")


def headline():
    setup = Setup(100)
    Setup(10).minres()  # so that neither side pays for loading the kernels
    (ours, seconds), (theirs, slower) = setup.minres(), setup.cg()
    return {
        "minres_29k": len(ours),
        "minres_181k": len(Setup(250).minres()[0]),
        "error_minres_3": ours[2],
        "error_cg_50": theirs[49],
        "cg_29k": len(theirs),
        "speedup_over_cg": round(slower / seconds, 1),
    }


def table():
    setups = ((Setup(rows), theirs) for rows, theirs in TABLE_1.items())
    print_table(
        "Table 1: MINRES iterations",
        ["triangles", "ours", "paper"],
        ([s.triangles, len(s.minres()[0]), n] for s, n in setups),
    )


def figures():
    from matplotlib.figure import Figure

    folder, setup = Path("alger"), Setup(100)
    folder.mkdir(exist_ok=True)
    pictures = {"MINRES": [], "CG": []}
    traces = {name: setup.minres(name, seen=pictures["MINRES"] if name == "lumped" else None)[0] for name in VARIANTS}
    traces["CG"] = setup.cg(limit=100, seen=pictures["CG"])[0]
    paper = dict(zip(traces, ("as lumped", "51", "lags by 10 to 20", "", "worse at 50 than MINRES at 3"), strict=True))
    rows = (
        [name, e[2], e[14], e[min(49, len(e) - 1)], len(e) if e[-1] < 1e-5 else "", paper[name]]
        for name, e in traces.items()
    )
    print_table("Figures 2 and 3: the error", ["solver", "at 3", "at 15", "at 50", "iterations to 1e-5", "paper"], rows)
    smooth = Setup(100, source=lambda x: bump(x) * (x[1] > 0.3))
    print(
        "\nA source with little fine detail:",
        f"MINRES at 3, {smooth.minres(limit=3)[0][-1]:.3f}; CG at 50, {smooth.cg(limit=50)[0][-1]:.3f}.",
    )

    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    for name, errors in traces.items():
        axes.semilogy(np.arange(1, len(errors) + 1), errors, label=name)
    axes.set(xlabel="Iteration", ylabel="Relative error of the source")
    axes.legend()
    axes.figure.savefig(folder / "figure-2.png")

    figure = Figure(figsize=(10, 5), layout="constrained")
    for panels, (name, iterates) in zip(figure.subplots(2, 3), pictures.items(), strict=True):
        for axes, index in zip(panels, (3, 15, 50), strict=True):
            axes.imshow(
                iterates[min(index, len(iterates)) - 1].reshape(101, -1), cmap="gray", vmin=0, vmax=1, origin="lower"
            )
            axes.set(title=f"{name}, iterate {index}", xticks=[], yticks=[])
    figure.savefig(folder / "figure-3.png")

    weights, points = 10.0 ** np.arange(-10, 1, 2), (150, 600, 2400, 9600)
    found = [[len(Setup(100, count, weight).minres()[0]) for weight in weights] for count in points]
    rows = ([count, *row] for count, row in zip(points, found, strict=True))
    print_table(
        "Figure 4: MINRES iterations (paper: more data help at small α, and hurt a little at large)",
        ["points", *(f"α = {w:.0e}" for w in weights)],
        rows,
    )
    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    axes.semilogx(weights, np.transpose(found), "o-", label=[f"{count} points" for count in points])
    axes.set(xlabel="α", ylabel="MINRES iterations")
    axes.legend()
    axes.figure.savefig(folder / "figure-4.png")


def one_size(dimension, cells, subsolves):
    """Solves with these sub-solves, and prints the nodes, the iterations and the seconds."""
    size = (*SIZE, 1.0)[:dimension]
    model = bs.poisson_source(bs.grid([int(cells * side) for side in size], size, simplices=dimension == 2))
    points = np.random.default_rng(0).random((2000, dimension)) * size
    waves = np.pi * np.array([[1, 1, 1], [3, 2, 2], [7, 5, 4]])[:, :dimension] / size
    values = sum(np.prod(np.sin(k * points), axis=1) / (k @ k) for k in waves)  # exact, for a source of three modes
    problem = bs.Problem(model, bs.Observations(points, values), bs.H1(mass=0.1))
    result = bs.solve(
        problem, bs.AllAtOnce(bs.AugmentedLagrangian(subsolves), forcing=1e-7), weight=1e-8, max_iterations=1
    )
    print(json.dumps([len(model.points), counts(result)[1], result.seconds, result.status]))


def solids():
    meshes = {"lumped": (16, 24), "amg": (16, 32), "multigrid": (16, 24, 32, 48)}
    scaling([(3, cells, subsolves) for subsolves, each in meshes.items() for cells in each])


def scaling(sizes=((2, 262, "multigrid"), (2, 830, "multigrid"))):
    def rows():
        for size in sizes:
            process = measure([sys.executable, "-c", f"from benchmarks.alger import one_size; one_size{size}"])
            nodes, iterations, seconds, status = json.loads(process.output)
            yield [
                size[2],
                nodes,
                iterations,
                status,
                seconds,
                1e6 * seconds / nodes,
                1e3 * process.megabytes / nodes,
            ]

    print_table(
        "Multigrid subsolves", ["sub-solves", "nodes", "MINRES", "status", "seconds", "µs a node", "kB a node"], rows()
    )


def coefficient():
    rng = np.random.default_rng(0)
    points, sd = rng.uniform(0.01, 0.99, (10_000, 2)), 2e-5

    def build(cells):
        return bs.groundwater(bs.grid((cells, cells)), source=1.0, dirichlet=lambda x: 0.3 * x[0])

    data = build(192).predict(bump, points) + sd * rng.standard_normal(len(points))
    problem = bs.Problem(build(64), bs.Observations(points, data, sd), bs.H1())
    methods = {"Gauss-Newton-CG": bs.GaussNewton(), "augmented Lagrangian": bs.AllAtOnce(bs.AugmentedLagrangian())}
    results = {name: bs.solve(problem, method, weight=100.0) for name, method in methods.items()}
    first = np.log(results["Gauss-Newton-CG"].parameter)
    rows = (
        [
            name,
            r.status,
            r.chi2,
            *counts(r),
            r.seconds,
            np.linalg.norm(np.log(r.parameter) - first) / np.linalg.norm(first),
        ]
        for name, r in results.items()
    )
    print_table(
        "A log coefficient on 64² cells, from 10,000 points",
        ["method", "status", "chi2", "steps", "inner", "seconds", "distance"],
        rows,
    )


def main():
    parts = {part.__name__: part for part in (table, figures, scaling, solids, coefficient)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--headline", action="store_true")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    if arguments.headline:
        print(json.dumps(headline()))
        return
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
