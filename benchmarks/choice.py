"""Every method on every model: python -m benchmarks.choice [--headline] [PROBLEM ...]

Each problem is solved with the search for its weight, and then at the weight found. A method counts if it succeeds
and, at a given weight, comes within 0.1 % of the automatic choice's objective. It is stopped once it cannot matter:
at twice the automatic choice's time, or for the headline once it cannot raise the worst regret. It needs Unix.
"""

import argparse
import json
import signal
import time
from math import inf

import backsolve as bs
from benchmarks.choice_problems import METHODS, PROBLEMS
from benchmarks.common import print_table

_SLOWEST = 2.0
_SIZE = 0.8  # so that the headline takes under five minutes


class Late(BaseException):
    """Not an Exception, which a solver might catch."""


def _ring(*_):
    raise Late


def timed(problem, method, weight, limit=0.0, steps=300):
    """Seconds and the result; or infinity and why there is none."""
    signal.signal(signal.SIGALRM, _ring)
    try:
        began = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            result = bs.solve(problem, method, weight=weight, max_iterations=steps)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0.0)
    except Late:
        return inf, "slow"
    except bs.InputError:
        return inf, "–"
    return (time.perf_counter() - began, result) if result.success else (inf, "fails")


def objective(result):
    record = result.history[result.best]
    return record.misfit + record.weight * record.regularization


def contest(problem, weight, limit):
    """The automatic choice's seconds and result, and each method's. Whatever leads gets the better of two runs."""
    ours, chosen = min((timed(problem, None, weight) for _ in range(2)), key=lambda run: run[0])
    if ours == inf:
        raise SystemExit(f"The automatic choice {chosen}")
    others = {}
    for name, method in METHODS.items():
        seconds, result = timed(problem, method, weight, limit * ours)
        if seconds < inf and result.status == "converged" and objective(result) > 1.001 * objective(chosen):
            seconds, result = inf, "fails"
        if seconds < ours:
            seconds = min(seconds, timed(problem, method, weight, seconds)[0])
        others[name] = seconds, result
    return ours, chosen, others


def contests(names, limit):
    """`limit` gives the share of the automatic choice's time that the others get."""
    for method in METHODS.values():  # loads the code and the kernels
        for make in (PROBLEMS["heat_source"], PROBLEMS["sparse_source"]):
            timed(make(0.15), method, 1.0, steps=1)
    for name in names:
        problem = PROBLEMS[name](_SIZE)
        found = contest(problem, None, limit())
        yield name, "found" if problem.regularizer else "none", *found
        if problem.regularizer:
            yield name, "given", *contest(problem, found[1].weight, limit())


def regret(ours, others):
    return ours / min(ours, *(seconds for seconds, _ in others.values()))


def headline(names):
    worst = {"worst_regret": 1.0}
    for name, weight, ours, _, others in contests(names, lambda: 1.0 / worst["worst_regret"]):
        if regret(ours, others) > worst["worst_regret"]:
            best = min(others, key=lambda method: others[method][0])
            worst.update(worst_regret=round(regret(ours, others), 2), problem=name, weight=weight, best=best)
    print(json.dumps(worst))


def table(names):
    def rows():
        for name, weight, ours, chosen, others in contests(names, lambda: _SLOWEST):
            cells = (f"{seconds / ours:.1f}" if seconds < inf else why for seconds, why in others.values())
            yield name, weight, chosen.reason.split()[0], f"{ours:.2f}", f"{regret(ours, others):.2f}", *cells

    title = "Each method's time over the automatic choice's. – is a refusal."
    print_table(title, ["problem", "weight", "chosen", "seconds", "regret", *METHODS], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--headline", action="store_true")
    parser.add_argument("problems", nargs="*", help=f"by default all: {', '.join(PROBLEMS)}")
    arguments = parser.parse_args()
    if strange := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"there is no problem {min(strange)}")
    (headline if arguments.headline else table)(arguments.problems or list(PROBLEMS))
