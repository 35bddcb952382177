"""What methods, regularizers and rules are called on the command line and in case files."""

from collections.abc import Callable

from backsolve.inverse.regularizers import H1, L2, Huber, Regularizer, TotalVariation
from backsolve.methods.contract import Method
from backsolve.methods.coupled.augmented import AugmentedLagrangian
from backsolve.methods.coupled.distributed import PETSc
from backsolve.methods.coupled.domains import Schwarz
from backsolve.methods.coupled.newton import AllAtOnce
from backsolve.methods.coupled.schur import Schur
from backsolve.methods.quasi import LBFGS, QuasiNewton
from backsolve.methods.reduced import GaussNewton, Newton
from backsolve.methods.schedules import Iterated, LCurve
from backsolve.methods.secant import Secant
from backsolve.methods.sources.coupled import CoupledMultigrid
from backsolve.methods.sources.multigrid import Multigrid
from backsolve.methods.sources.shifted import Shifted
from backsolve.methods.weights import Discrepancy, Rule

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
    },
    "secant": {"secant": Secant},
    "inner": {"schwarz": Schwarz},
}
"""The arguments of a method that are themselves chosen by name."""
REGULARIZERS: dict[str, Callable[..., Regularizer]] = {"h1": H1, "tv": TotalVariation, "huber": Huber, "l2": L2}
RULES: dict[str, Callable[..., Rule]] = {"discrepancy": Discrepancy, "l-curve": LCurve, "iterated": Iterated}
