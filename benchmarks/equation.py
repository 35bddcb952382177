"""How the reduced-space methods scale on a user's equation: python -m benchmarks.equation"""

import json
import sys
from collections.abc import Iterator

import backsolve as bs
from benchmarks.common import measure, print_table
from benchmarks.problems import counts, wells

WEIGHT = 10.0


def run(cells: int, method: str, written: bool) -> None:
    mesh = bs.grid((cells, cells))
    if written:
        model = bs.Equation(mesh, lambda grad_u, m: bs.exp(m) * grad_u, source=1.0, dirichlet=0.0)
    else:
        model = bs.groundwater(mesh, source=1.0, dirichlet=0.0)
    result = bs.solve(bs.Problem(model, wells(cells=100), bs.H1()), getattr(bs, method)(), weight=WEIGHT)
    print(json.dumps([*counts(result), result.history[-1].seconds - result.history[0].seconds, result.status]))


def main() -> None:
    found = {}

    def rows(method: str, sizes: tuple[int, ...], written: bool = False) -> Iterator[list[object]]:
        for cells in sizes:
            process = measure([sys.executable, "-m", "benchmarks.equation", cells, method, int(written)])
            steps, inner, seconds, status = json.loads(process.output)
            found[method, cells, written] = seconds / inner
            yield [f"{cells}²", steps, inner, status, seconds, round(process.megabytes)]

    header = ["cells", "steps", "CG iterations", "status", "seconds", "MB"]
    for method in ("GaussNewton", "Newton"):
        print_table(f"{method}, groundwater", header, rows(method, (64, 128, 256, 512)))
    print_table("GaussNewton, exp(m) * grad_u written by the user", header, rows("GaussNewton", (256,), True))
    ratio = found["GaussNewton", 256, True] / found["GaussNewton", 256, False]
    print(f"\nWritten over built-in, in time per CG iteration: {ratio:.2f}")


if __name__ == "__main__":
    run(int(sys.argv[1]), sys.argv[2], sys.argv[3] == "1") if len(sys.argv) > 1 else main()
