"""What methods are called in case files. This imports them all, which an inversion of a survey is spared."""

from collections.abc import Callable

from backsolve.methods.all_at_once.augmented_lagrangian import AugmentedLagrangian
from backsolve.methods.all_at_once.lagrange_newton import AllAtOnce
from backsolve.methods.all_at_once.petsc import PETSc
from backsolve.methods.all_at_once.schur import Schur
from backsolve.methods.all_at_once.schwarz import Schwarz
from backsolve.methods.contract import Method
from backsolve.methods.reduced.data_space import DataSpace
from backsolve.methods.reduced.low_rank import LowRank
from backsolve.methods.reduced.newton_cg import GaussNewton, Newton
from backsolve.methods.reduced.quasi_newton import LBFGS, QuasiNewton
from backsolve.methods.reduced.secant import Secant
from backsolve.methods.reduced.trust_region import TrustRegion
from backsolve.methods.source_multigrid.kkt_multigrid import CoupledMultigrid
from backsolve.methods.source_multigrid.shifted import Shifted
from backsolve.methods.source_multigrid.v_cycle import Multigrid

METHODS: dict[str, Callable[..., Method]] = {
    "gauss-newton": GaussNewton,
    "newton": Newton,
    "all-at-once": AllAtOnce,
    "quasi-newton": QuasiNewton,
    "l-bfgs": LBFGS,
}
PARTS: dict[str, dict[str, Callable[..., object]]] = {
    "preconditioner": {
        "schwarz": Schwarz,
        "petsc": PETSc,
        "schur": Schur,
        "augmented-lagrangian": AugmentedLagrangian,
        "multigrid": Multigrid,
        "shifted": Shifted,
        "coupled-multigrid": CoupledMultigrid,
        "secant": Secant,
        "low-rank": LowRank,
        "data-space": DataSpace,
    },
    "search": {"trust-region": TrustRegion},
    "secant": {"secant": Secant},
    "inner": {"schwarz": Schwarz},
}
"""The arguments of a method that are themselves chosen by name."""
