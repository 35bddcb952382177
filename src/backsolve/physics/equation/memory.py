"""The memory that an inversion of an equation needs at its peak, with the solver that is chosen for it."""

from backsolve.limits import require_memory
from backsolve.linalg.solver_costs import SolverCost
from backsolve.mesh.mesh import Mesh
from backsolve.parallel import ranks

_PYTHON = 1e8  # for the modules and kernels that are yet to be loaded
_CELL = 120.0  # for a cell's inverse Jacobian, its volume, and the places of its entries in the matrices
_FIELDS = 330.0  # for an unknown of each experiment, in the forty or so fields that Gauss-Newton holds
_NODE = 900.0  # for the regularizer's matrices and multigrid levels
_COARSE = 2000.0, 5e8  # for the preconditioner's coarse grid: for each vertex, and what its cost allows at most
_ENTRY = 36.0  # for an entry of the state's matrix: its pattern, its values and the derivative's, at two iterates
# Of one process's need, what every rank holds whole, and what is divided. They add up to more than 1, for a rank holds
# its own cells beside the whole mesh.
_REPLICATED, _DIVIDED = 0.3, 0.9


def least_bytes(mesh: Mesh, degree: int, experiments: int = 1, fields: float = 1.0, matrices: int = 1) -> float:
    """What is known before the equation is: the whole need in 1D and 2D, and in 3D all but that of the solvers.

    Gauss-Newton holds two factorizations of each of the `matrices`.
    """
    nodes = float(len(mesh.points) * degree**mesh.dimension)
    if mesh.dimension == 3:
        prior = _NODE * len(mesh.points) + min(_COARSE[0] * len(mesh.points), _COARSE[1])
        return _PYTHON + _CELL * len(mesh.cells) + prior + _FIELDS * nodes * fields * experiments
    factors = (1000.0, 2400.0)[mesh.dimension - 1]
    return _PYTHON + 500.0 * len(mesh.cells) + nodes * fields * (matrices * fields * factors + _FIELDS * experiments)


def solver_bytes(solver: SolverCost, entries: float, matrices: int) -> float:
    """What the matrices of a 3D equation and their solvers take, at an iterate and at a trial step from it.

    Factors are held twice. Of multigrid, the iterate's is in use while the trial's has no work space yet.
    """
    return matrices * ((1.5 if solver.cycle else 2.0) * solver.bytes + _ENTRY * entries)


def share_of_rank() -> float:
    """The share of a 3D equation's memory that one rank needs, if a launcher has started several that will cut it."""
    started = ranks.launch()
    return 1.0 if started is None else _REPLICATED + _DIVIDED / started.size


def require_room(needed: float, mesh: Mesh, degree: int, experiments: int = 1, why: str = "") -> None:
    """Raise InputError if this many bytes are not free. `why` is a reason for the need, to be named with it."""
    advice = ["use a coarser mesh"]
    if degree > 1:
        advice.append("linear elements")
    if experiments > 1:
        advice.append("or fewer experiments")
    require_memory(needed, f"an equation on {len(mesh.cells):,} cells{why}", ", ".join(advice))
