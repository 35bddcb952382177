"""The sizes of a KKT system's blocks on smooth functions, relative to the mass matrix.

They make norms and preconditioners blind to units and to the mesh. With a for h_u, b for h_p, q for the misfit and c
for the weighted regularizer, a residual (r_u, r_p, h) is worth about

    (b/a)²/c ‖r_u‖² + 1/c ‖r_p‖² + q/a² ‖h‖²

in the objective, and that is the norm in which every residual is measured.
"""

import numpy as np

from backsolve.arrays import Array, Sparse
from backsolve.methods.coupled.lagrangian import Position

_UNREGULARIZED = 1e-6  # c for an unknown without a regularizer, over the misfit's curvature q b²/a²


class Scales:
    def __init__(self, position: Position, regularization: Sparse) -> None:
        """`regularization` is the regularizer's Hessian times its weight."""
        lagrangian, objective = position.lagrangian, position.lagrangian.objective
        layout, volumes = lagrangian.space.layout, lagrangian.space.volumes
        extent = np.ptp(layout.points, axis=0)
        self.length = float(extent.min())
        self.operator = position.constraints.conductance * float((np.pi**2 / extent**2).sum())

        def size(vector: Array, masses: Array) -> float:
            return float(np.sqrt(masses @ vector**2)) or 1.0

        # Data of gradients do not see constants.
        ones, ramp = (
            np.ones(len(volumes)),
            ((layout.points - layout.points.mean(axis=0)) / extent).sum(axis=1)[layout.nodes],
        )
        seen = [
            position.fit.stiffness @ (objective.sampling.matrix @ v) ** 2 / size(v, volumes) ** 2 for v in (ones, ramp)
        ]
        self.data = float(seen[0] if seen[0] > 1e-6 * seen[1] else seen[1]) or 1.0

        self.coupling, self.regularity = np.zeros((2, len(objective.volumes)))
        for name, where in objective.space.slices.items():
            members = (objective.variables.free >= where.start) & (objective.variables.free < where.stop)
            if not members.any():
                continue
            image = position.by_variable @ (1.0 * members)
            pairs = (abs(image @ v) / size(v, volumes) for v in (ones, position.state))
            coupling = max(*pairs, 1e-3 * size(image / volumes, volumes) * np.sqrt(volumes.min() / volumes.sum()))
            self.coupling[members] = coupling = coupling / size(1.0 * members, objective.volumes) or 1.0
            points = objective.space.parts[name].points[objective.variables.free[members] - where.start]
            probe = 1.0 * members
            if members.sum() > 1 and (spread := np.ptp(points, axis=0)).any():
                along = points[:, np.argmin(np.where(spread > 0.0, spread, np.inf))]
                probe[members] = along - np.average(along, weights=objective.volumes[members])
            # The probe jumps at the edge of a fixed region. What that adds to the row sums must not count.
            rows = regularization @ (1.0 * members)
            rows = np.maximum(rows - np.median(rows[members] / objective.volumes[members]) * objective.volumes, 0.0)
            own = (probe @ (regularization @ probe) - rows @ probe**2) / size(probe, objective.volumes) ** 2
            curvature = self.data * (coupling / self.operator) ** 2
            self.regularity[members] = max(own, 1e-16 * curvature) if own > 0.0 else _UNREGULARIZED * curvature

        self.leverage = float((self.coupling**2 / self.regularity).max())
        """The largest b²/c."""
        by_state = max(1.0 / self.data, self.leverage / self.operator**2)
        squares = [
            by_state / volumes,
            1.0 / (self.regularity * objective.volumes),
            self.data / self.operator**2 / volumes,
        ]
        self.weights: Array = np.sqrt(np.concatenate(squares))
