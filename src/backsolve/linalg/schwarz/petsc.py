"""Distributed solves on PETSc: GMRES, its Schwarz preconditioner, and a Galerkin coarse level that corrects first."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask, Sparse
from backsolve.errors import InputError
from backsolve.linalg.grid_transfer import nearest_nodes, prolongation_from_grid
from backsolve.linalg.krylov.cg import KrylovResult
from backsolve.linalg.schwarz.decomposition import subdomain_count
from backsolve.linalg.schwarz.layout import NodeLayout
from backsolve.linalg.schwarz.partition import node_graph, partition
from backsolve.parallel import ranks
from backsolve.parallel.domain_sums import RankSums

_LIMIT = 2000


@cache
def load_petsc() -> tuple[Any, Any, Any]:
    """PETSc, MPI, and the ranks' communicator. PETSc's options come from PETSC_OPTIONS and the command line."""
    try:
        from mpi4py import MPI  # noqa: I001  (it must load its MPI before PETSc looks for one)
        import petsc4py

        petsc4py.init(sys.argv)
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"PETSc needs mpi4py and petsc4py ({error}); Schwarz() and the default method need no PETSc"
        ) from error
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError("PETSc() needs a PETSc that is built for real numbers in double precision")
    return PETSc, MPI, ranks.world() or MPI.COMM_SELF


class GlobalNumbering(RankSums):
    """PETSc's numbers for the unknowns that a rank holds, whose indices in the whole problem are `keys` < `total`.

    The lowest rank that holds an unknown owns it.
    """

    def __init__(self, keys: Indices, total: int) -> None:
        petsc, mpi, self.comm = load_petsc()
        owners = np.full(total, self.comm.size, dtype=np.int32)
        owners[keys] = self.comm.rank
        self.comm.Allreduce(mpi.IN_PLACE, owners, mpi.MIN)
        numbers = np.empty(total, dtype=petsc.IntType)
        numbers[np.argsort(owners, kind="stable")] = np.arange(total)
        self.numbers, self.owned = numbers[keys], owners[keys] == self.comm.rank
        self.sizes = int(self.owned.sum()), int((owners < self.comm.size).sum())
        self._vector = petsc.Vec().createMPI(self.sizes, comm=self.comm)
        self._local_vector = petsc.Vec().createSeq(len(keys), comm=petsc.COMM_SELF)
        indices = petsc.IS().createGeneral(self.numbers, comm=petsc.COMM_SELF)
        self._scatter = petsc.Scatter().create(self._vector, indices, self._local_vector, None)

    def collect(self, terms: Array) -> Array:
        return self.local_values(self.vector(terms))

    def once(self, values: Array) -> Array:
        return np.where(self.owned, values, 0.0)

    def vector(self, terms: Array) -> Any:
        """The sum of the ranks' terms, in a vector that the next call overwrites."""
        self._local_vector.array[:] = terms
        self._vector.zeroEntries()
        self._scatter.scatter(self._local_vector, self._vector, addv=True, mode=True)
        return self._vector

    def local_values(self, vector: Any) -> Array:
        """The entries of a distributed vector at this rank's unknowns, ghosts included."""
        self._scatter.scatter(vector, self._local_vector)
        return np.array(self._local_vector.array_r)

    def matrix(self, rows: Indices, columns: Indices, values: Array, width: Any = None) -> Any:
        """The sum of the ranks' entries. Rows are held unknowns; so are columns, unless their `width` is given."""
        petsc = load_petsc()[0]
        matrix = petsc.Mat().create(self.comm)
        matrix.setSizes((self.sizes, width or self.sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(
            self.numbers[rows], self.numbers[columns] if width is None else columns.astype(petsc.IntType)
        )
        matrix.setValuesCOO(values)
        compact = matrix.duplicate(copy=True)  # without the maps of the assembly
        matrix.destroy()
        return compact


@dataclass(frozen=True, eq=False)
class DistributedSystem:
    """A rank's part of a linear system, and the options of its solver.

    An unknown whose node is -1 is coupled to all, and is left to the coarse level.
    """

    numbering: GlobalNumbering
    layout: NodeLayout
    lines: list[Array] | None
    """The lines of the coarse grid; None for one level."""
    subdomains: int | None
    overlap: int
    restricted: bool
    restart: int
    prefix: str = ""

    @cached_property
    def _at_node(self) -> Mask:
        return self.layout.nodes >= 0

    @cached_property
    def _prolongation(self) -> Any:
        """P, from the coarse grid for each field, and the identity for the unknowns that have no node."""
        assert self.lines is not None
        (petsc, _, comm), layout, owned = load_petsc(), self.layout, self.numbering.owned
        rows, columns, values, width = [], [], [], 0
        for field in np.unique(np.concatenate(comm.allgather(np.unique(layout.fields[self._at_node])))):
            unknowns = np.flatnonzero((layout.fields == field) & ~layout.fixed & owned)
            points = layout.points[layout.nodes[unknowns]]
            kept = np.unique(np.concatenate(comm.allgather(nearest_nodes(self.lines, points))))
            entries = prolongation_from_grid(self.lines, points, kept)[0].tocoo()
            rows.append(unknowns[entries.row])
            columns.append(width + entries.col)
            values.append(entries.data)
            width += len(kept)
        nodeless = np.flatnonzero(~self._at_node)  # every rank holds them all, in one order
        rows.append(nodeless)
        columns.append(width + np.arange(len(nodeless)))
        values.append(1.0 * owned[nodeless])
        entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
        return self.numbering.matrix(*entries, (petsc.DECIDE, width + len(nodeless)))

    def _subdomain_index_sets(self, matrix: Sparse) -> list[Any]:
        """This rank's subdomains, before PETSc adds the overlap."""
        (petsc, _, comm), layout, numbering = load_petsc(), self.layout, self.numbering
        unknowns = np.flatnonzero(numbering.owned & self._at_node)
        used, nodes = np.unique(layout.nodes[unknowns], return_inverse=True)
        parts = np.zeros(len(layout.nodes), dtype=np.int64)
        if len(used):
            wanted = (
                subdomain_count(layout.points[used]) if self.subdomains is None else -(-self.subdomains // comm.size)
            )
            parts[unknowns] = partition(
                node_graph(matrix[unknowns][:, unknowns], nodes, len(used)), layout.points[used], wanted
            )[nodes]
        members = (numbering.numbers[numbering.owned & (parts == part)] for part in np.union1d(parts[unknowns], [0]))
        return [petsc.IS().createGeneral(np.sort(each), comm=petsc.COMM_SELF) for each in members]

    def solve(
        self, matrix: Sparse, rhs: Array, tolerance: float, rows: Indices, left: Array, right: Array
    ) -> KrylovResult:
        """Solve with the sum of the ranks' matrices and right-hand sides, by preconditioned GMRES.

        Equation i is scaled by left[i] and put in row rows[i]. Unknown i is solved for in units of right[i].
        """
        petsc, numbering = load_petsc()[0], self.numbering
        entries = (matrix + sparse.csr_array((np.full(len(rows), 1e-300), (rows, np.arange(len(rows)))))).tocoo()
        entries.data *= left[entries.row] * right[entries.col]
        placed = np.empty_like(rhs)
        placed[rows] = left * rhs
        with ExitStack() as stack:

            def managed(made: Any) -> Any:
                stack.callback(made.destroy)  # in parallel, what is left to the garbage collector is not freed
                return made

            operator = decoupled = managed(numbering.matrix(rows[entries.row], entries.col, entries.data))
            if not self._at_node.all():  # an overlap would grow through their rows to the whole domain
                inner, nodeless = (
                    self._at_node[entries.row] & self._at_node[entries.col],
                    np.flatnonzero(~self._at_node),
                )
                cut = (
                    np.append(a[inner], b)
                    for a, b in (
                        (rows[entries.row], nodeless),
                        (entries.col, nodeless),
                        (entries.data, 1e30 + 0 * nodeless),
                    )
                )
                decoupled = managed(numbering.matrix(*cut))
            del entries
            krylov = managed(petsc.KSP().create(numbering.comm))
            krylov.setOptionsPrefix(self.prefix or None)
            krylov.setOperators(operator)
            krylov.setTolerances(rtol=tolerance, atol=0.0, divtol=1e300, max_it=_LIMIT)
            with self._defaults():
                krylov.setFromOptions()
                fine = preconditioner = managed(krylov.getPC())
                if preconditioner.getType() == "mg" and self.lines is not None:
                    preconditioner.setMGInterpolation(1, self._prolongation)
                    managed(preconditioner.getMGCoarseSolve()).setOperators(managed(operator.ptap(self._prolongation)))
                    smoother = managed(preconditioner.getMGSmoother(1))
                    smoother.setOperators(operator, decoupled)
                    smoother.setFromOptions()
                    fine = managed(smoother.getPC())
                if fine.getType() == "asm":
                    blocks = [managed(block) for block in self._subdomain_index_sets(matrix)]
                    fine.setASMLocalSubdomains(len(blocks), blocks)
                given = numbering.vector(placed)
                solution = managed(given.duplicate())
                krylov.solve(given, solution)
            step = np.nan_to_num(right * numbering.local_values(solution), posinf=0.0, neginf=0.0)
            return KrylovResult(
                step, krylov.getIterationNumber(), krylov.getConvergedReason() > 0, krylov.getResidualNorm()
            )

    def _defaults(self) -> AbstractContextManager[None]:
        petsc, _, comm = load_petsc()
        mumps = petsc.Sys.hasExternalPackage("mumps")
        fine = "" if self.lines is None else "mg_levels_"
        wanted = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": self.restart,
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "ksp_pc_side": "right",
            f"{fine}pc_type": "asm",
            f"{fine}pc_asm_type": "restrict" if self.restricted else "basic",
            f"{fine}pc_asm_overlap": self.overlap,
            f"{fine}sub_pc_type": "lu",
            f"{fine}sub_pc_factor_mat_solver_type": "mumps" if mumps else "petsc",
        }
        wanted |= {} if mumps else {f"{fine}sub_pc_factor_mat_ordering_type": "qmd"}
        if self.lines is not None:
            wanted |= {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_type": "kaskade"}
            wanted |= {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
            wanted |= {"mg_coarse_pc_type": "lu" if mumps or comm.size == 1 else "redundant"}
            wanted |= {"mg_coarse_pc_factor_mat_solver_type": "mumps"} if mumps else {}
        return default_options(self.prefix, wanted)


@contextmanager
def default_options(prefix: str, wanted: Mapping[str, Any]) -> Iterator[None]:
    """Our choices, put into PETSc's options database wherever the user has made none."""
    options = load_petsc()[0].Options(prefix or None)
    added = [name for name in wanted if not options.hasName(name)]
    for name in added:
        options[name] = wanted[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]
