"""Sums over a domain that may be spread over ranks.

A rank holds the unknowns of its own cells, so those on a border are held by several. An iterate has the same value in
each copy. A residual or a matrix is a sum over cells, of which each rank holds its own terms. So the product of a
residual and an iterate is just a sum over the ranks, and only a residual's norm needs its terms collected.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.parallel import ranks


class DomainSums:
    """The reductions over a domain, for one process that holds all of it. A subclass reduces over ranks."""

    whole = True

    def sum(self, value: Any) -> float:
        """The sum of a number over the ranks."""
        return float(value)

    def least(self, values: Array) -> Array:
        """The minimum over the ranks, entry by entry."""
        return values

    def most(self, values: Any) -> Array:
        """The maximum over the ranks, entry by entry."""
        return -self.least(-np.asarray(values, dtype=float))

    def each(self, value: Any) -> list[Any]:
        """Every rank's value, in the order of the ranks."""
        return [value]

    def added(self, terms: Any) -> Any:
        """The sum of the ranks' sparse matrices."""
        first, *others = self.each(terms)
        return sum(others, first)

    def collect(self, terms: Array) -> Array:
        """Assemble a residual: the sum of the ranks' terms, in every copy of an unknown."""
        return terms

    def once(self, values: Array) -> Array:
        """The values with each unknown kept by its owning rank, and zero in its ghost copies."""
        return values

    def together(self) -> AbstractContextManager[None]:
        """A block in which an error on one rank is raised on all."""
        return nullcontext()


class RankSums(DomainSums):
    """The reductions over all ranks that need no numbering of the unknowns."""

    whole = False

    def sum(self, value: Any) -> float:
        return float(ranks.allreduce(np.array([value], dtype=float), "a number")[0])

    def least(self, values: Array) -> Array:
        return np.asarray(-ranks.largest(np.array(np.negative(values), dtype=float)))

    def each(self, value: Any) -> list[Any]:
        return ranks.allgather(value)

    def together(self) -> AbstractContextManager[None]:
        return ranks.together()
