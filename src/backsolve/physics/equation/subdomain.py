"""One rank's terms of a steady equation: the same forms, on the cells of its subdomain."""

from copy import copy
from dataclasses import replace

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.inverse.full_space import GlobalIndices
from backsolve.inverse.maps import Maps
from backsolve.inverse.model import Response, Sampling
from backsolve.inverse.observations import Observations
from backsolve.mesh.space import Space
from backsolve.mesh.subdomain import MeshSubdomain, subdomain_cells
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.forward import ForwardSolver
from backsolve.physics.equation.full_space import SteadySpace
from backsolve.physics.equation.observations import ObservationSites, read_observations, sampling_of


class SubdomainEquation:
    """An equation restricted to subdomain `index` of `count`. Its residuals and matrices sum to the whole's."""

    def __init__(self, forward: ForwardSolver, start: Array, maps: Maps, index: int, count: int) -> None:
        self._whole = whole = forward.discretization
        mesh, (nodes, experiments) = whole.basis.mesh, whole.shape
        if len(whole.basis.fields) > 1:
            raise InputError(
                "only a scalar equation can be cut across its domain; for a system, GaussNewton() and Newton() share"
                " the experiments among the ranks, and AllAtOnce(Schur()) runs in one process"
            )
        if count > len(mesh.cells):
            raise InputError(f"{count} ranks are more than the mesh's {len(mesh.cells)} cells")
        self._subdomain = subdomain = MeshSubdomain(mesh, subdomain_cells(mesh.positions, count, index))
        basis, global_nodes = subdomain.basis(whole.basis)
        parts = {
            name: subdomain.part(part, whole.bases[name], (whole.basis, basis))
            for name, part in whole.space.parts.items()
        }
        self.space = Space(subdomain.mesh, {name: part for name, (part, _, _) in parts.items()})
        entries = np.concatenate([whole.space.slices[name].start + local for name, (_, _, local) in parts.items()])
        medians = [
            np.full(len(local), np.median(start[whole.space.slices[name]])) for name, (_, _, local) in parts.items()
        ]
        self.start, self.maps = np.concatenate(medians), maps  # the problem names the start; this sets the reference
        states = (global_nodes[:, None] * experiments + np.arange(experiments)).ravel()
        self.global_indices = GlobalIndices(states, nodes * experiments, entries, whole.basis.points)

        # A node's load goes to the rank that has the last of its cells.
        last = np.empty(nodes, dtype=np.int64)
        last[whole.basis.unknowns.ravel()] = np.arange(whole.basis.unknowns.size) // whole.basis.unknowns.shape[1]
        weak = copy(whole.weak)
        weak.basis, weak.mesh, weak.fixed, weak.dirichlet_values = (
            basis,
            subdomain.mesh,
            weak.fixed[global_nodes],
            weak.dirichlet_values[global_nodes],
        )
        weak.loads = weak.loads[global_nodes] * (subdomain.number[last[global_nodes]] >= 0)[:, None]
        weak.forms = [
            form.on(subdomain.rule(form.rule), rows) for form in weak.forms if len(rows := subdomain.rows(form.rule))
        ]
        self._discretization = Discretization(weak, self.space, {name: local for name, (_, local, _) in parts.items()})
        self._discretization.linear = whole.linear
        self._forward = ForwardSolver(
            self._discretization, None if forward.guess is None else forward.guess[global_nodes], forward.advection
        )
        self.data_indices: Indices = np.empty(0, dtype=np.int64)

    def sample(self, observations: Observations) -> Sampling:
        """The data whose sites lie in the subdomain. `data_indices` gets their global numbers."""
        sites, readout, which, values, sd = read_observations(self._whole, observations)
        if sites.matrix is not None:
            raise InputError("an observation matrix cannot be cut across the domain; AllAtOnce(Schwarz()) takes one")
        cells = self._subdomain.number[sites.cells]
        inside = cells >= 0
        local_sites = ObservationSites(
            sites.points[inside], cells[inside], sites.reference[inside], sites.measure[inside]
        )
        self.data_indices = np.flatnonzero(np.repeat(inside, which[0].size))
        sampling = sampling_of(
            self._discretization,
            observations,
            local_sites,
            readout,
            which[inside],
            values[self.data_indices],
            sd[self.data_indices],
        )
        return replace(sampling, sensors=sites.points if sites.scattered else None)

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        raise NotImplementedError("a subdomain cannot be solved alone")

    def full_space(self) -> SteadySpace:
        return SteadySpace(self._forward, self._whole)
