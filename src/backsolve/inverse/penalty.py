"""The regularizers of all unknowns together, as a function of the free variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.inverse.maps import Parameterization, by_part
from backsolve.inverse.regularizers import Learned, PriorFamily, QuadraticTerm, Regularizer, Term
from backsolve.inverse.result import LearnedPrior
from backsolve.mesh.space import Part, on_points


@dataclass(frozen=True, eq=False)
class PenaltyHessian:
    """The Hessian of R at one iterate: the whole `matrix`, each unknown's block, and each term's dual variables."""

    matrix: Sparse
    blocks: dict[str, Sparse]
    memory: dict[str, Any]

    @property
    def constant(self) -> bool:
        """Whether it is the same at every iterate, as for a quadratic R."""
        return all(kept is None for kept in self.memory.values())


@dataclass(frozen=True, eq=False)
class SquaredTerm:
    """R = ½ vᵀ S A M⁻¹ A S v, for a definite `operator` A of second order and the diagonals `mass` and `scale`.

    It is a Matérn prior on a large 3D mesh. Its matrix has five times the entries of A, and is formed only on demand.
    """

    operator: Sparse
    mass: Array
    scale: Array

    @cached_property
    def matrix(self) -> Sparse:
        half = (sparse.diags_array(self.mass**-0.5) @ self.operator @ sparse.diags_array(self.scale)).tocsr()
        return half.T.tocsr() @ half

    def value(self, v: Array) -> float:
        return 0.5 * float((self.operator @ (self.scale * v)) ** 2 @ (1.0 / self.mass))

    def gradient(self, v: Array) -> Array:
        """The matrix times a vector, or times columns."""
        half = self.operator @ (self.scale * v.T).T
        return np.asarray((self.scale * (self.operator @ (half.T / self.mass).T).T).T)

    def hessian(self, v: Array, memory: Any) -> tuple[Sparse, Any]:
        return self.matrix, None

    def exact_hessian(self, v: Array) -> Sparse:
        return self.matrix


@dataclass(frozen=True, eq=False)
class Piece:
    """The free variables `group`, which are these `entries` of one unknown, and its term if that is `squared`."""

    group: Indices
    entries: Indices
    part: Part
    squared: SquaredTerm | None


class Penalty:
    """R(p) = Σ R_name(p_name − reference), the sum of the unknowns' regularizers."""

    def __init__(
        self,
        regularizer: Regularizer | Mapping[str, Regularizer] | None,
        variables: Parameterization,
        typical: Array,
        shared: Mapping[str, Part] | None = None,
    ) -> None:
        """Without a reference, a mapped unknown is drawn to the median of `typical`, whatever its unit.

        The regularizers of the unknowns in `shared` are bound to those parts, which assemble with other ranks.
        """
        self._variables, self._space = variables, variables.space
        self._terms: dict[str, Term] = {}
        self.families: dict[str, PriorFamily] = {}
        """Of the unknowns whose prior is learned."""
        self.hyperparameters: dict[str, Array] = {}
        self._reference = variables.centre(typical)
        chosen: dict[str, Regularizer] = by_part(self._space, regularizer)
        self.proper = any(getattr(described, "proper", False) for described in chosen.values())
        """Whether a regularizer is minus the logarithm of a prior as it stands, and so needs the weight 1."""
        for name, described in chosen.items():
            part = self._space.parts[name]
            if isinstance(described, Learned) and (family := described.family(part)) is not None:
                self.families[name] = family
                self.set_hyperparameters({name: family.mean})
            elif (term := described.bind((shared or {}).get(name, part))) is not None:
                self._terms[name] = term
            if described.reference is not None:
                reference = on_points(described.reference, part.points, "the reference")
                self._reference[self._space.slices[name]] = variables.inverse(name, reference, "the reference")

    def set_hyperparameters(self, hyperparameters: dict[str, Array]) -> None:
        """Move to other members of the `families`."""
        for name, theta in hyperparameters.items():
            if not np.array_equal(theta, self.hyperparameters.get(name, ())):
                self._terms[name] = self.families[name].term(theta)
        self.hyperparameters = self.hyperparameters | hyperparameters

    def describe_families(self) -> dict[str, LearnedPrior]:
        """The present member of each family, in physical terms."""
        return {name: family.describe(self.hyperparameters[name]) for name, family in self.families.items()}

    def mask(self, name: str) -> Mask:
        """Which free variables belong to this unknown."""
        where, free = self._space.slices[name], self._variables.free
        return np.asarray((free >= where.start) & (free < where.stop))

    def departure(self, variable: Array) -> Array:
        """p − reference, for all entries."""
        return self._variables.whole(variable) - self._reference

    def __bool__(self) -> bool:
        """Whether any free variable is regularized."""
        return any(len(self._free(name)) for name in self._terms)

    @property
    def quadratic(self) -> bool:
        """Whether R is a quadratic form."""
        return all(isinstance(term, QuadraticTerm | SquaredTerm) for term in self._terms.values())

    def _free(self, name: str) -> Indices:
        return np.flatnonzero(self.mask(name))

    def groups(self, regularized: bool) -> list[Indices]:
        """The free variables of each unknown that has a regularizer, or of each that has none."""
        groups = [self._free(name) for name in self._space.parts if (name in self._terms) == regularized]
        return [group for group in groups if len(group)]

    def level_free(self, hessian: Sparse) -> list[Indices]:
        """The free variables of each regularized unknown whose level this Hessian of R does not see."""
        diagonal, drift = hessian.diagonal(), np.abs(hessian @ np.ones(hessian.shape[0]))
        return [g for g in self.groups(True) if diagonal[g].all() and (drift[g] <= 1e-13 * diagonal[g]).all()]

    @property
    def squared(self) -> dict[str, SquaredTerm]:
        """The terms of fourth order, by unknown."""
        return {name: term for name, term in self._terms.items() if isinstance(term, SquaredTerm)}

    def second_order(self, variable: Array) -> Sparse:
        """The Hessian, with the operator of each `SquaredTerm` in place of its matrix. Both are definite."""
        squared, departures = self.squared, self._departures(variable).items()
        return self._join(
            {n: squared[n].operator if n in squared else self._terms[n].hessian(v, None)[0] for n, v in departures}
        )

    def pieces(self, hessian: Sparse) -> list[Piece]:
        """For each unknown, the free variables that this Hessian of R couples to others, if there are any."""
        stored = np.diff(hessian.indptr)
        rows_of_zeros = np.searchsorted(hessian.indptr, np.flatnonzero(hessian.data == 0.0), side="right") - 1
        coupled, pieces = stored - np.bincount(rows_of_zeros, minlength=len(stored)) > 1, []
        for name, part in self._space.parts.items():
            if len(group := np.flatnonzero(self.mask(name) & coupled)):
                entries = self._variables.free[group] - self._space.slices[name].start
                pieces.append(Piece(group, entries, part, self.squared.get(name)))
        return pieces

    def _departures(self, variable: Array) -> dict[str, Array]:
        whole = self.departure(variable)
        return {name: whole[self._space.slices[name]] for name in self._terms}

    def value(self, variable: Array) -> float:
        """R"""
        return float(sum(self._terms[name].value(v) for name, v in self._departures(variable).items()))

    def gradient(self, variable: Array) -> Array:
        """dR/dp, on the free variables."""
        whole = np.zeros(self._space.size)
        for name, v in self._departures(variable).items():
            whole[self._space.slices[name]] = self._terms[name].gradient(v)
        return whole[self._variables.free]

    def hessian(self, variable: Array, previous: PenaltyHessian | None = None) -> PenaltyHessian:
        """For a Newton step. If nothing has changed it is `previous` itself, whose factors can be kept."""
        blocks, memory = {}, {}
        for name, v in self._departures(variable).items():
            blocks[name], memory[name] = self._terms[name].hessian(v, previous and previous.memory[name])
        if previous is not None and all(blocks[name] is previous.blocks[name] for name in blocks):
            return previous
        return PenaltyHessian(self._join(blocks), blocks, memory)

    def exact_hessian(self, variable: Array) -> Sparse:
        """d²R/dp², on the free variables."""
        return self._join({name: self._terms[name].exact_hessian(v) for name, v in self._departures(variable).items()})

    def definite(self, hessian: PenaltyHessian, share: float = 0.01) -> Sparse:
        """The Hessian with a little mass, for a gradient penalty does not see constants (Haber 2003, (25))."""
        shift = self.shift(hessian, share)
        return hessian.matrix + sparse.diags_array(shift) if shift.any() else hessian.matrix

    def shift(self, hessian: PenaltyHessian, share: float = 0.01) -> Array:
        """The diagonal that makes the Hessian `definite`.

        A `SquaredTerm` is definite as it is, and with a shift it would no longer be inverted by two solves.
        """
        whole = np.zeros(self._space.size)
        for name in hessian.blocks.keys() - self.squared.keys():
            whole[self._space.slices[name]] = _shift(hessian.blocks[name], self._space.parts[name], share)
        return whole[self._variables.free]

    def _join(self, blocks: dict[str, Sparse]) -> Sparse:
        ordered = [
            blocks[name] if name in blocks else sparse.csr_array((len(part.volumes),) * 2)
            for name, part in self._space.parts.items()
        ]
        whole = ordered[0] if len(ordered) == 1 else sparse.block_diag(ordered, format="csr")
        free = self._variables.free
        return whole if len(free) == self._space.size else whole[free][:, free]


def _shift(matrix: Sparse, part: Part, share: float) -> Array:
    """The mass times a `share` of the smallest Rayleigh quotient among the coordinates, which are smooth modes."""
    modes = (part.points - part.volumes @ part.points / part.volumes.sum()).T
    quotients = [x @ (matrix @ x) / (part.volumes @ x**2) for x in modes if np.ptp(x) > 0]
    smallest = min(quotients, default=0.0) if part.gradient is not None else 0.0
    if smallest <= 0.0 and matrix.diagonal().min() <= 0.0:
        smallest = 1.0
    return np.asarray(share * smallest * part.volumes)
