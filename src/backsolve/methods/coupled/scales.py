"""The sizes of a KKT system's blocks on smooth functions, relative to the mass matrix.

They make norms and preconditioners blind to units and to the mesh. With a for h_u, b for h_p, q for the misfit and c
for the weighted regularizer, a residual (r_u, r_p, h) is worth about

    (b/a)²/c ‖r_u‖² + 1/c ‖r_p‖² + q/a² ‖h‖²

in the objective, and that is the norm in which every residual is measured.
"""

import numpy as np

from backsolve.arrays import Array, Mask, Sparse
from backsolve.linalg.spread import Spread
from backsolve.methods.coupled.lagrangian import Position

_UNREGULARIZED = 1e-6  # c for an unknown without a regularizer, over the misfit's curvature q b²/a²


class Scales:
    def __init__(self, position: Position, regularization: Sparse) -> None:
        """`regularization` is the regularizer's Hessian times its weight."""
        lagrangian, objective = position.lagrangian, position.lagrangian.objective
        layout, volumes, spread = lagrangian.space.layout, lagrangian.space.volumes, lagrangian.spread
        middle, extent = _box(spread, layout.points)
        self.length = float(extent.min())
        self.conductance = spread.sum(position.constraints.conductance * volumes.sum()) / spread.sum(volumes.sum())
        self.operator = self.conductance * float((np.pi**2 / extent**2).sum())

        # Data of gradients do not see constants.
        ones, ramp = np.ones(len(volumes)), ((layout.points - middle) / extent).sum(axis=1)[layout.nodes]
        seen = [
            spread.sum(position.fit.stiffness @ (objective.sampling.matrix @ v) ** 2) / _square(spread, v, volumes)
            for v in (ones, ramp)
        ]
        self.data = (seen[0] if seen[0] > 1e-6 * seen[1] else seen[1]) or 1.0

        self.regularity, self.leverage = np.zeros(len(objective.volumes)), 0.0
        """c for each variable, and the largest b²/c."""
        self.regularized_leverage = 0.0
        for name, where in objective.space.slices.items():
            members = (objective.variables.free >= where.start) & (objective.variables.free < where.stop)
            if not spread.sum(members.sum()):
                continue
            image = position.by_variable @ (1.0 * members)
            squares = [spread.sum(image @ v) ** 2 / _square(spread, v, volumes) for v in (ones, position.state)]
            squares.append(1e-6 * spread.sum(np.abs(image).sum()) ** 2 / _square(spread, ones, volumes))
            coupling = max(squares) / _square(spread, 1.0 * members, objective.volumes) or 1.0
            points = objective.space.parts[name].points[objective.variables.free[members] - where.start]
            own, curvature = (
                _quotient(position, regularization, members, points),
                self.data * coupling / self.operator**2,
            )
            self.regularized_leverage = max(self.regularized_leverage, coupling / own if own > 0.0 else 0.0)
            self.regularity[members] = own = max(own, 1e-16 * curvature) if own > 0.0 else _UNREGULARIZED * curvature
            self.leverage = max(self.leverage, coupling / own)

        by_state = max(1.0 / self.data, self.leverage / self.operator**2)
        worth = np.concatenate([by_state * ones, 1.0 / self.regularity, self.data / self.operator**2 * ones])
        self.weights: Array = np.sqrt(worth / lagrangian.volumes)


def _square(spread: Spread, vector: Array, volumes: Array) -> float:
    return spread.sum(volumes @ vector**2) or 1.0


def _box(spread: Spread, points: Array) -> tuple[Array, Array]:
    """Its middle, and its sides."""
    low, high = spread.least(points.min(axis=0, initial=np.inf)), -spread.least(-points.max(axis=0, initial=-np.inf))
    return (low + high) / 2.0, high - low


def _quotient(position: Position, matrix: Sparse, members: Mask, points: Array) -> float:
    """The Rayleigh quotient of a ramp along the shortest side of an unknown, or of a constant if it has none."""
    lagrangian = position.lagrangian
    spread, volumes, block = lagrangian.spread, lagrangian.objective.volumes, lagrangian.blocks[1]
    (middle, extent), probe = _box(spread, points), 1.0 * members
    if extent.any():
        axis = np.argmin(np.where(extent > 0.0, extent, np.inf))
        probe[members] = points[:, axis] - middle[axis]
    # The ramp jumps at the edge of a fixed region. What that adds to the row sums must not count.
    rows = lagrangian.collect(block, matrix @ (1.0 * members)) / lagrangian.volumes[block]
    excess = rows - max(0.0, spread.least(rows[members].min(initial=np.inf, keepdims=True))[0])
    energy = spread.sum(probe @ (matrix @ probe) - (volumes * np.maximum(excess, 0.0)) @ probe**2)
    return energy / _square(spread, probe, volumes)
