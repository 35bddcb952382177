"""Solvers for a matrix whose rows are divided among the ranks, behind the interface of all other solvers."""

import os
import sys
import weakref
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError, SolveError
from backsolve.linalg.accuracy import allowed
from backsolve.linalg.amg.block_cg import AlgebraicMultigridCG
from backsolve.linalg.amg.hierarchy import Hierarchy
from backsolve.linalg.direct.multifrontal import Solver, factored
from backsolve.linalg.schwarz.partition import coordinate_part
from backsolve.linalg.schwarz.petsc import default_options, load_petsc
from backsolve.parallel import ranks, threads
from backsolve.parallel.halo import RankHalo

PREFIX = "state_"


def share_unknowns(keys: Indices, total: int) -> tuple[Indices, RankHalo]:
    """Give each unknown to the lowest rank that holds it. `keys` are the numbers, below `total`, of this rank's.

    Returns the order of the keys that puts this rank's own first, as they came, and the halo whose ghosts are the rest.
    """
    numbers = np.zeros(total, dtype=np.int32)
    numbers[keys] = ranks.count() - ranks.rank()
    owned = ranks.largest(numbers)[keys] == ranks.count() - ranks.rank()
    rows, own, others = RankHalo.of(int(owned.sum())), np.flatnonzero(owned), np.flatnonzero(~owned)
    numbers[:] = 0
    numbers[keys[own]] = rows.first + np.arange(rows.own)
    ghosts = ranks.largest(numbers)[keys[others]]
    return np.append(own, others[np.argsort(ghosts)]), rows.around(ghosts)


class SharedMultigrid:
    """Solves with a positive definite matrix that every rank holds whole, and of which each works on a part."""

    def __init__(self, matrix: Sparse, positions: Array, tolerance: float) -> None:
        self._own = coordinate_part(positions, ranks.count(), ranks.rank())
        rows = RankHalo.of(len(self._own))
        numbers = np.zeros(len(positions), dtype=np.int32)
        numbers[self._own] = rows.first + np.arange(rows.own)
        part = matrix[self._own]
        part = sparse.csr_array((part.data, ranks.largest(numbers)[part.indices], part.indptr), shape=part.shape)
        halo = rows.around(part.indices)
        part = halo.localized(halo.extended_rows(part))
        self._solver = AlgebraicMultigridCG(part, tolerance, Hierarchy(part, halo=halo))

    def solve(self, rhs: Array) -> Array:
        ranks.agree("a solve with the regularizer")
        solution = np.zeros(rhs.shape)
        with threads.alone():
            solution[self._own] = self._solver.solve(rhs[self._own])
        return ranks.allreduce(solution, "a solution")


def petsc_is_asked_for() -> bool:
    """Whether PETSc's options, in the environment or on the command line, name a solver for the state."""
    words = [*os.environ.get("PETSC_OPTIONS", "").split(), *sys.argv[1:]]
    return any(word.startswith((f"-{PREFIX}ksp_", f"-{PREFIX}pc_")) for word in words)


def shared_factors(rows: Sparse, halo: RankHalo, positions: Array, tolerance: float) -> Solver:
    """A solver for the matrix of which these are this rank's rows, with global columns and these `positions`.

    It is PETSc's, if that is asked for or has MUMPS to factor in parallel. Otherwise each rank factors the whole.
    """
    try:
        if load_petsc()[0].Sys.hasExternalPackage("mumps") or petsc_is_asked_for():
            return PETScSolver(rows, tolerance)
    except InputError:
        if petsc_is_asked_for():
            raise
    return _RedundantFactors(rows, halo, positions)


class _RedundantFactors:
    """The factors of the whole matrix, on every rank."""

    def __init__(self, rows: Sparse, halo: RankHalo, positions: Array) -> None:
        whole = sparse.vstack(ranks.allgather(rows), format="csr")
        self._halo, self._factor = halo, factored(whole, halo.gathered(positions))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        halo = self._halo
        return self._factor.solve(halo.gathered(rhs), transposed)[halo.first : halo.first + halo.own]


class PETScSolver:
    """A Krylov method and preconditioner of PETSc's, as its options with the prefix `state_` name them.

    Without any options it is the LU factorization of MUMPS.
    """

    _unused: list[tuple[int, ExitStack]] = []  # noqa: RUF012
    _made = 0

    def __init__(self, rows: Sparse, tolerance: float) -> None:
        petsc, _, comm = load_petsc()
        self._free_unused()
        rows.sort_indices()
        entries = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
        matrix = petsc.Mat().createAIJ(((rows.shape[0], rows.shape[1]),) * 2, csr=entries, comm=comm)
        self._krylov, self._tolerance, self._vectors = petsc.KSP().create(comm), tolerance, matrix.createVecs()
        objects = ExitStack()
        for each in (matrix, self._krylov, *self._vectors):
            objects.callback(each.destroy)
        PETScSolver._made += 1
        weakref.finalize(self, self._unused.append, (self._made, objects))
        self._krylov.setOptionsPrefix(PREFIX)
        self._krylov.setOperators(matrix)
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        with default_options(PREFIX, {} if petsc_is_asked_for() else direct):
            self._run(self._krylov.setFromOptions)
            self._run(self._krylov.setUp)
        self._fixed_tolerance = petsc.Options(PREFIX).hasName("ksp_rtol")

    @classmethod
    def _free_unused(cls) -> None:
        """Freeing is collective, so it waits until Python has let go of a solver on every rank."""
        everywhere = set.intersection(*ranks.allgather({number for number, _ in cls._unused}))
        for entry in sorted(each for each in cls._unused if each[0] in everywhere):
            cls._unused.remove(entry)
            entry[1].close()

    @staticmethod
    def _run(call: Any, *arguments: Any) -> None:
        try:
            call(*arguments)
        except load_petsc()[0].Error as error:
            raise InputError(f"PETSc failed with its options for the prefix {PREFIX}: {error}") from None

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        krylov, (found, given), columns = self._krylov, self._vectors, rhs.reshape(len(rhs), -1)
        if not self._fixed_tolerance:
            krylov.setTolerances(rtol=allowed(self._tolerance))
        solution = np.empty(columns.shape)
        for index, column in enumerate(columns.T):
            given.array[:] = column
            self._run(krylov.solveTranspose if transposed else krylov.solve, given, found)
            if (reason := krylov.getConvergedReason()) < 0:
                raise SolveError(f"PETSc did not solve the equation (its KSPConvergedReason is {reason})")
            solution[:, index] = found.array_r
        return solution.reshape(rhs.shape)
