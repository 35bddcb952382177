"""How far a result can be trusted, by the Laplace approximation."""

from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, unknown_name
from backsolve.inverse.problem import Problem
from backsolve.inverse.result import Result
from backsolve.parallel import threads
from backsolve.progress import phase
from backsolve.uncertainty.laplace import CHECKED, EstimatedLaplace, approximate, solved_objective


class Posterior:
    """The Laplace approximation: how far a result can be trusted, if the model were linear about it.

    The errors are taken at their word, or as the solve estimated them. The prior is the regularizer at the result's
    weight, or a learned one as it stands. On a large 3D mesh the standard deviations are estimates, and the note of
    `annotated` says how good they are.

    Args:
        problem: The problem that was solved.
        result: What `solve` returned for it.
        rank: The most directions to seek in which the data inform the prior. By default as many as matter.
        seed: Of the search and of the samples. 0 by default.

    Attributes:
        eigenvalues: Of the data's Hessian against the prior's, the largest first. Above 1, the data say more than
            the prior.
        complete: False if the rank ran out. The standard deviations are then too large.
    """

    def __init__(self, problem: Problem, result: Result, *, rank: int | None = None, seed: int = 0) -> None:
        if rank is not None and not (isinstance(rank, int | np.integer) and rank > 0):
            raise InputError(f"the rank is a positive whole number, not {rank!r}")
        self._result, self._random = result, np.random.default_rng(seed)
        with threads.blas_threads(1), phase("Finding the posterior"):
            objective = solved_objective(problem, result)
            self._space, self._variables = objective.space, objective.variables
            self._laplace = approximate(objective, result, rank, self._random.standard_normal)
        self._centre = self._laplace.centre
        self.eigenvalues: Array = self._laplace.informed.eigenvalues
        self.complete: bool = bool(self._laplace.informed.complete)

    @cached_property
    def _sd(self) -> Array:
        """The standard deviation of each free variable."""
        with threads.blas_threads(1):
            return np.sqrt(self._laplace.variances())

    def _physical(self, change: Array) -> Array:
        """m after this change of the variables, cut off at the bounds of a `Box`."""
        return self._variables.forward(self._variables.project(self._centre + change))[0]

    def _by_name(self, whole: Array) -> dict[str, Array]:
        return {name: whole[..., where] for name, where in self._space.slices.items()}

    @property
    def sd(self) -> dict[str, Array]:
        """Each value's standard deviation, in its own units. Under `Log()`, sd / value is that of the logarithm."""
        return self._by_name(self._variables.extend(np.abs(self._variables.forward(self._centre)[1]) * self._sd))

    @cached_property
    def resolution(self) -> dict[str, Array]:
        """The diagonal of the resolution matrix: the share of a change in one true value that shows in that value."""
        return self._by_name(self._variables.extend(self._laplace.resolution()))

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the credible interval of each of an unknown's values, in its own units.

        Args:
            name: Of the unknown. The ends keep within the range of its map.
            level: The probability inside the interval. 0.95 by default.
        """
        if name not in self._space.parts:
            raise unknown_name("unknown", name, self._space.parts)
        if not 0.0 < level < 1.0:
            raise InputError(f"the level lies between 0 and 1, as 0.95 does, not {level}")
        reach = NormalDist().inv_cdf(0.5 + level / 2.0) * self._sd
        lower, upper = (self._physical(side * reach) for side in (-1.0, 1.0))
        return lower[self._space.slices[name]], upper[self._space.slices[name]]

    def samples(self, count: int) -> dict[str, Array]:
        """Draw values that the data and the prior allow. Each call draws new ones.

        Args:
            count: The number of draws.

        Returns:
            For each unknown by name, an array with a row for each draw.
        """
        if not (isinstance(count, int | np.integer) and count > 0):
            raise InputError(f"the number of samples is a positive whole number, not {count!r}")
        with threads.blas_threads(1):
            changes = self._laplace.samples(count, self._random.standard_normal)
        return self._by_name(np.array([self._physical(change) for change in changes.T]))

    def annotated(self) -> Result:
        """The result, with the columns sd, lower, upper (95 %) and resolution, and a note on what they mean."""
        result, sd, unknowns = self._result, self.sd, {}
        for name, unknown in result.unknowns.items():
            lower, upper = self.interval(name)
            columns = {"sd": sd[name], "lower": lower, "upper": upper, "resolution": self.resolution[name]}
            unknowns[name] = replace(unknown, extras=unknown.extras | columns)
        resolved = sum(float(each.sum()) for each in self.resolution.values())
        notes = [
            "The uncertainty is a linearization about this model. It takes the errors as right and independent, and the"
            f" regularizer as the prior. The data determine about {resolved:.0f} of {len(self._centre):,} numbers."
        ]
        if isinstance(self._laplace, EstimatedLaplace):
            notes.append(
                f"The mesh is large, so the standard deviations are estimates. At {CHECKED} values where they were also"
                f" found exactly, they are off by {100.0 * self._laplace.error:.1f} % in the root mean square."
            )
        if result.chi2 > 1.5:
            notes.append(f"With chi2 = {result.chi2:.3g} the errors are too small, and so is the uncertainty.")
        if not self.complete:
            notes.append(f"Only {len(self.eigenvalues)} directions were sought, so the uncertainty is overstated.")
        return replace(result, unknowns=unknowns, notes=(*result.notes, *notes))
