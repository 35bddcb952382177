"""What methods are called in case files. This imports them all, which an inversion of a survey is spared."""

from collections.abc import Callable

from backsolve.methods.contract import Method
from backsolve.methods.coupled.augmented import AugmentedLagrangian
from backsolve.methods.coupled.distributed import PETSc
from backsolve.methods.coupled.domains import Schwarz
from backsolve.methods.coupled.newton import AllAtOnce
from backsolve.methods.coupled.schur import Schur
from backsolve.methods.quasi import LBFGS, QuasiNewton
from backsolve.methods.reduced import GaussNewton, Newton
from backsolve.methods.secant import Secant
from backsolve.methods.sources.coupled import CoupledMultigrid
from backsolve.methods.sources.multigrid import Multigrid
from backsolve.methods.sources.shifted import Shifted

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
