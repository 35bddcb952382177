"""Adavani and Biros (2008): their tables beside ours, then 2D, 3D and memory.

python -m benchmarks.adavani [2 4 5 ... 12 refinement comparison memory] [--steps N]
python -m benchmarks.adavani --headline
"""

import argparse
import json
import sys
from functools import cache

import numpy as np

import backsolve as bs
from benchmarks.common import measure, print_table
from benchmarks.heat import SEVEN, Hessian, coupled, heat, ideal_king

WEIGHTS = {31: 5e-7, 63: 1e-7, 127: 3e-8, 255: 7e-9, 511: 2e-9, 1023: 5e-10}
VARIABLE_WEIGHTS = {31: 2e-6, 63: 5e-7, 127: 1e-7, 255: 3e-8}
PARTIAL_WEIGHTS = {31: 2e-4, 63: 5e-5, 127: 1e-5, 255: 3e-6}
# The paper's figures, a row between semicolons. "-" is its failure to converge; "?" is illegible in our copy.
PAPER = {
    2: "69 725; 70 781; 68 763; 71 713",
    4: "6 3 4 3; 9 3 4 3; 13 4 4 3; 16 6 4 3; 11 5 4 4; 15 5 4 4; 35 5 4 4; 24 7 5 4",
    5: "16 22; 22 27; 25 32; 26 34; 24 33",
    6: "10 10 10 10; 9 9 9 9; 6 6 7 7; 4 4 4 4; 14 14 13 13; ? ? 13 13; ? ? ? ?; ? ? ? ?",
    7: "10 10 10 10; 13 13 13 17; 13 14 14 16; 13 19 13 16; 15 18 15 17; 15 17 15 17; "
    "14 14 13 13; 17 17 17 17; 20 20 19 21; ? ? ? ?; ? ? ? ?; ? ? ? ?",
    8: "12 15 13 16; 11 11 13 13; 10 10 12 12; 8 9 10 10; 13 15 14 15; ? ? ? ?; ? ? ? ?; ? ? ? ?",
    9: "12 15 14 15 13 16 15 15; 13 16 15 14 14 16 16 16; 14 27 24 18 17 40 30 30; 18 52 37 26 23 - - -; "
    "13 15 15 15 14 15 15 15; 14 16 16 16 16 21 21 20; 16 27 28 21 18 - 30 23; 19 140 60 32 20 - - -",
    10: "13 13; 15 15; 18 22; 19 23; 13 13; 15 15; 18 21; 18 23",
    11: "10 21 36 5 7 12; 13 21 51 7 8 16; 14 21 54 ? ? ?; 14 21 56 ? ? ?",
    12: "0.091 0.127 - ?; 0.101 0.134 - ?; 0.127 0.130 - ?; 0.130 0.131 - ?",
}


def show(number, title, labels, columns, rows):
    """Each row is its labels, our figures, and then any that the paper lacks."""

    def beside():
        for (names, ours), theirs in zip(rows, PAPER[number].split(";"), strict=True):
            theirs = theirs.split()
            yield *names, *(f"{a} ({b})" for a, b in zip(ours, theirs, strict=False)), *ours[len(theirs) :]

    print_table(f"Table {number}: {title}. The paper's figures are in brackets.", [*labels, *columns], beside())


@cache
def line(nodes, steps, diffusion=1.0, case=None, partial=False):
    return Hessian(heat(bs.grid(nodes + 1), min(nodes, steps), diffusion, case, SEVEN if partial else None))


def table_2(_):
    def row(cells):
        return [cells], [line(cells - 1, 16).count(None, weight, 1e-12, 2000) for weight in (6e-8, 1e-10)]

    show(2, "CG to 1e-12, 16 steps", ["N"], ["weight 6e-8", "weight 1e-10"], map(row, (512, 1024, 2048, 4096)))


def table_4(_):
    def row(diffusion, cells):
        hessian = line(cells - 1, 16, diffusion)
        return [diffusion, cells], [
            hessian.count(bs.Multigrid(smoother), factor / cells**2 / diffusion, 1e-12, 60)
            for smoother in ("king", "pointwise")
            for factor in (1e-3, 1e-2)
        ] + [ideal_king(cells, diffusion, 1e-3 / cells**2 / diffusion)]

    columns = [f"{name}, {factor} h²/ν" for name in ("King", "pointwise") for factor in ("1e-3", "1e-2")]
    rows = (row(diffusion, cells) for diffusion in (1.0, 0.01) for cells in (512, 1024, 2048, 4096))
    show(4, "PCG to 1e-12, 16 steps", ["ν", "N"], [*columns, "ideal King, 1e-3 h²/ν"], rows)


def table_5(steps):
    def cycles(hessian):
        cycle, residual = hessian.inverse(bs.Multigrid(coarse="galerkin", levels=2), 0.0), hessian.rhs
        for count in range(1, 100):
            residual = residual - hessian.multiply(0.0, cycle(residual))
            if np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(hessian.rhs):
                return count
        return ">99"

    rows = (([level], [cycles(line(2**level - 1, steps, nu)) for nu in (1.0, 0.01)]) for level in range(4, 9))
    show(5, "two-grid Galerkin cycles without CG, weight 0", ["level"], ["ν = 1", "ν = 0.01"], rows)


def cycles_table(number, title, label, cases, variants, levels=None):
    """`cases` are (label, N, Hessian's arguments, weight), and `variants` (coarse, sweeps)."""
    preconditioners = [bs.Multigrid(coarse=coarse, sweeps=sweeps, levels=levels) for coarse, sweeps in variants]
    columns = [coarse + (f", {sweeps} sweeps" if sweeps else "") for coarse, sweeps in variants]
    rows = (
        ([name, nodes], [line(nodes, *arguments).count(each, weight) for each in (*preconditioners, bs.Shifted())])
        for name, nodes, arguments, weight in cases
    )
    show(number, title, [label, "N"], [*columns, "Shifted"], rows)


def variants(*sweeps):
    return [(coarse, each) for coarse in ("space", "space-time") for each in (None, *sweeps)]


def constant(steps, largest):
    return [(nu, n, (steps, nu), w / nu**2) for nu in (1.0, 0.01) for n, w in WEIGHTS.items() if n <= largest]


def variable(steps, weights, partial=False):
    return [(case, n, (steps, 1.0, case, partial), w) for case in ("I", "II") for n, w in weights.items()]


def table_6(steps):
    cycles_table(6, "PCG with two levels", "ν", constant(steps, 255), variants(16), 2)


def table_7(steps):
    cycles_table(7, "PCG with all levels", "ν", constant(steps, 1023), variants(16))


def table_8(steps):
    cycles_table(8, "variable coefficients, two levels", "case", variable(steps, VARIABLE_WEIGHTS), variants(8), 2)


def table_9(steps):
    cycles_table(9, "variable coefficients, all levels", "case", variable(steps, VARIABLE_WEIGHTS), variants(8, 16, 32))


def table_10(steps):
    cases = variable(steps, PARTIAL_WEIGHTS, True)
    cycles_table(10, "seven sensors", "case", cases, [("space-time", None), ("space", 32)])


def full_space(figure):
    for cells in (16, 32, 64, 128):
        yield [f"{cells + 1} × {cells // 2}"], figure(heat(bs.grid(cells), cells // 2))


def table_11(_):
    solvers, weights = {"LNKS": bs.Schur("lnks"), "multigrid": bs.CoupledMultigrid()}, (1e-2, 1e-4, 1e-6)
    rows = full_space(lambda problem: [coupled(problem, s, w)[0] for s in solvers.values() for w in weights])
    show(11, "SQMR", ["grid"], [f"{name}, {weight:.0e}" for name in solvers for weight in weights], rows)


def table_12(_):
    def factor(problem, weight):
        try:
            return f"{coupled(problem, bs.CoupledMultigrid('time-split'), weight)[1]:.3f}"
        except bs.SolveError:
            return "diverges"

    weights = 1e-2, 1e-4, 1e-6, 1e-8
    rows = full_space(lambda problem: [factor(problem, weight) for weight in weights])
    show(12, "convergence factors of time-split multigrid", ["grid"], [f"weight {w:.0e}" for w in weights], rows)


def refinement(_):
    def row(cells):
        hessian = Hessian(heat(bs.grid(cells), 8))
        counts = (hessian.count(each, weight) for each in (bs.Shifted(), bs.Multigrid()) for weight in (1e-9, 0.0))
        return " × ".join(map(str, cells)), *counts

    grids = [(n, n) for n in (32, 64, 128, 256)] + [(n, n, n) for n in (8, 16, 24, 32)]
    columns = [f"{name}, weight {weight}" for name in ("Shifted", "Multigrid") for weight in ("1e-9", "0")]
    print_table("PCG under refinement, 8 steps", ["cells", *columns], map(row, grids))


def comparison(_):
    sensors = np.array([(x, y) for x in SEVEN for y in SEVEN])
    cases = {
        "1D, 255 nodes, 255 steps": (lambda: heat(bs.grid(256), 255), 7e-9),
        "1D, case II": (lambda: heat(bs.grid(256), 255, case="II"), 3e-8),
        "1D, case I, 7 sensors": (lambda: heat(bs.grid(256), 255, case="I", sensors=SEVEN), 3e-6),
        "63², 32 steps": (lambda: heat(bs.grid((64, 64)), 32), 1e-9),
        "63², case II": (lambda: heat(bs.grid((64, 64)), 32, case="II"), 1e-9),
        "31², 16 steps, 49 sensors": (lambda: heat(bs.grid((32, 32)), 16, sensors=sensors), 1e-6),
        "23³, 8 steps": (lambda: heat(bs.grid((24, 24, 24)), 8), 1e-9),
    }

    limits = {None: 200, bs.Shifted(): 200, bs.Multigrid(): 50}

    def row(name):
        hessian, weight = Hessian(cases[name][0]()), cases[name][1]
        counts = (hessian.count(each, weight, limit=most) for each, most in limits.items())
        return name, weight, *(f"{count} in {count.seconds:.2g} s" for count in counts)

    Hessian(heat(bs.grid(64), 4)).count(bs.Multigrid(), 1e-6)  # loads the kernels
    print_table("Iterations and time", ["problem", "weight", "CG", "Shifted", "Multigrid"], map(row, cases))


def large(unknown):
    """The data come from the same mesh: this measures memory, not accuracy."""
    mesh, time, times = bs.grid((256, 256)), bs.Time(500, memory=300), [0.2, 0.4, 0.6, 0.8, 1.0]
    if unknown == "source":
        model, method, limit = bs.poisson_source(mesh, time=time), bs.GaussNewton(bs.Shifted()), 100
    else:
        model, limit = bs.groundwater(mesh, source=10.0, dirichlet=0.0, time=time), 1
        method = bs.GaussNewton(forcing=0.5)
    data = model.solve(lambda x: 2 + np.sin(9 * x[0] * x[1]), times=times)
    problem = bs.Problem(model, bs.Observations(None, data, times=times), bs.L2())
    result = bs.solve(problem, method, weight=1e-9, max_iterations=limit)
    print(f"{result.status}, chi2 from {result.history[0].chi2:.1e} to {result.history[-1].chi2:.1e}")


def memory(_):
    def row(unknown):
        run = measure([sys.executable, "-c", f"from benchmarks.adavani import large; large({unknown!r})"])
        return unknown, round(run.megabytes), run.output.strip()

    title = "255², 500 steps, memory=300: a whole solve for a source, and one step for a coefficient"
    print_table(title, ["unknown", "peak MB", "result"], map(row, ("source", "coefficient")))


def headline():
    """Plain CG would take many minutes, so it is cut short, and the speed-up is a lower bound."""

    def count(hessian, preconditioner, weight):
        found = hessian.count(preconditioner, weight)
        if not found.converged:
            sys.exit(f"{preconditioner} did not converge")
        return found

    Hessian(heat(bs.grid((8, 8)), 2)).count(bs.Shifted(), 1e-9)  # loads the kernels
    plane = Hessian(heat(bs.grid((128, 128)), 64))
    figures = {
        "pcg_multigrid_1023": count(line(1023, 1023), bs.Multigrid(), WEIGHTS[1023]).iterations,
        "pcg_best_1023": count(line(1023, 1023), bs.Shifted(), WEIGHTS[1023]).iterations,
        "pcg_partial_255": count(line(255, 255, 1.0, "I", True), bs.Multigrid(), PARTIAL_WEIGHTS[255]).iterations,
        "pcg_2d_127": (best := count(plane, bs.Shifted(), 1e-9)).iterations,
        "speedup_over_cg": round((plain := plane.count(None, 1e-9, limit=150)).seconds / best.seconds, 1),
        "cg_iterations": plain.iterations,
        "cg_converged": plain.converged,
    }
    print(json.dumps(figures))


PARTS = {
    part.__name__.removeprefix("table_"): part
    for part in (
        *(table_2, table_4, table_5, table_6, table_7, table_8, table_9, table_10, table_11, table_12),
        *(refinement, comparison, memory),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--steps", type=int, default=64, help="Tables 5 to 10 take N steps, but at most this many")
    parser.add_argument("--headline", action="store_true")
    arguments = parser.parse_args()
    if strange := set(arguments.parts) - set(PARTS):
        parser.error(f"no part {min(strange)}; there are {', '.join(PARTS)}")
    if arguments.headline:
        return headline()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.steps)


if __name__ == "__main__":
    main()
