"""Equations that are ready to use. Sources, boundary conditions and `time` are those of `Equation`."""

from collections.abc import Sequence
from typing import Any

from backsolve.errors import InputError
from backsolve.inverse.maps import Log
from backsolve.mesh.mesh import Mesh
from backsolve.physics.equation.model import Equation
from backsolve.physics.equation.transient.time import Time
from backsolve.physics.equation.unknowns import Field, Scalar, Zones


def groundwater(
    mesh: Mesh,
    transmissivity: Field | Zones | Scalar | None = None,
    *,
    source: Any = 0.0,
    dirichlet: Any = None,
    neumann: Any = None,
    robin: Any = None,
    velocity: Sequence[Any] | None = None,
    leakage: Any = None,
    degree: int = 1,
    time: Time | None = None,
) -> Equation:
    """−div(T grad u) + velocity·grad u + leakage u = source, for the head u (Samyono 2006, (3)-(7)).

    The unknown is the transmissivity T; by default a positive field that starts at 1. The components of `velocity`,
    and `leakage`, are numbers, arrays or functions of x.
    """
    if velocity is not None and len(velocity) != mesh.dimension:
        raise InputError(f"the velocity needs {mesh.dimension} components, not {len(velocity)}")
    known = dict(zip(("vx", "vy", "vz"), velocity if velocity is not None else (), strict=False))
    known |= {} if leakage is None else {"leakage": leakage}

    def reaction(u: Any, grad_u: Any, vx: Any = 0, vy: Any = 0, vz: Any = 0, leakage: Any = 0) -> Any:
        return leakage * u + grad_u @ [vx, vy, vz][: mesh.dimension]

    return Equation(
        mesh,
        lambda grad_u, m: m * grad_u,
        reaction,
        source=source,
        dirichlet=dirichlet,
        neumann=neumann,
        robin=robin,
        unknown={"transmissivity": transmissivity or Field(1.0, map=Log())},
        known=known,
        degree=degree,
        time=time,
    )


def radiation(
    mesh: Mesh,
    beta: Field | Zones | Scalar | None = None,
    alpha: Field | Zones | Scalar | None = None,
    *,
    source: Any = 0.0,
    dirichlet: Any = None,
    neumann: Any = None,
    robin: Any = None,
    degree: int = 1,
    time: Time | None = None,
) -> Equation:
    """−div(β u^α grad u) = source, for a positive u (Samyono 2006, Example 2).

    By default β is a positive field and α a number, and both start at 1.
    """
    return Equation(
        mesh,
        lambda u, grad_u, alpha, beta: beta * u**alpha * grad_u,
        source=source,
        dirichlet=dirichlet,
        neumann=neumann,
        robin=robin,
        unknown={"beta": beta or Field(1.0, map=Log()), "alpha": alpha or Scalar(1.0)},
        degree=degree,
        time=time,
        guess=None if dirichlet is not None else 1.0,
    )


def poisson_source(
    mesh: Mesh,
    source: Field | Zones | Scalar | None = None,
    *,
    dirichlet: Any = 0.0,
    neumann: Any = None,
    robin: Any = None,
    degree: int = 1,
    time: Time | None = None,
    nitsche: bool = False,
) -> Equation:
    """−Δu = source, where the source is the unknown; by default a field that starts at 0."""
    return Equation(
        mesh,
        lambda grad_u: grad_u,
        source=lambda m: m,
        dirichlet=dirichlet,
        neumann=neumann,
        robin=robin,
        unknown={"source": source or Field()},
        degree=degree,
        time=time,
        nitsche=nitsche,
    )
