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
from backsolve.linalg.schwarz.partition import coordinate_part
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import Space
from backsolve.mesh.subdomain import MeshSubdomain
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.forward import ForwardSolver
from backsolve.physics.equation.full_space import SteadySpace
from backsolve.physics.equation.observations import ObservationSites, read_observations, sampling_of


class Subdomain:
    """A discretization restricted to subdomain `index` of `count`. Its residuals and matrices sum to the whole's.

    Attributes:
        unknowns: The whole's numbers for the unknowns of its basis.
        states: The same for the entries of its flattened state.
        entries: The same for the entries of its parameter.
        parts: For each unknown, its restriction and the whole's numbers for its values.
        counted: Which of its unknowns are counted here, so that each is counted on one subdomain.
    """

    def __init__(self, whole: Discretization, index: int, count: int) -> None:
        mesh, experiments = whole.basis.mesh, whole.shape[1]
        if count > len(mesh.cells):
            raise InputError(f"{count} ranks are more than the mesh's {len(mesh.cells)} cells")
        self.mesh = subdomain = MeshSubdomain(mesh, _cells(mesh, count, index))
        basis, self.unknowns = subdomain.basis(whole.basis)
        parts = {
            name: subdomain.part(part, whole.bases[name], (whole.basis, basis))
            for name, part in whole.space.parts.items()
        }
        self.entries = np.concatenate([whole.space.slices[name].start + own for name, (_, _, own) in parts.items()])
        self.parts = {name: (part, own) for name, (part, _, own) in parts.items()}
        self.states = (self.unknowns[:, None] * experiments + np.arange(experiments)).ravel()
        last = np.zeros(whole.basis.size, dtype=np.int64)  # an unknown is counted where the last of its cells is
        numbers = np.arange(len(mesh.cells))
        for corner in whole.basis.unknowns.T:
            np.maximum.at(last, corner, numbers)
        self.counted = subdomain.number[last[self.unknowns]] >= 0

        weak = copy(whole.weak)
        weak.basis, weak.mesh, weak.fixed = basis, subdomain.mesh, weak.fixed[self.unknowns]
        weak.dirichlet_values = weak.dirichlet_values[self.unknowns]
        weak.loads = weak.loads[self.unknowns] * self.counted[:, None]
        rules = {rule: (subdomain.rule(rule), subdomain.rows(rule)) for rule in {form.rule for form in weak.forms}}
        weak.forms = [form.on(*rules[form.rule]) for form in weak.forms if len(rules[form.rule][1])]
        space = Space(subdomain.mesh, {name: part for name, (part, _, _) in parts.items()})
        self.discretization = Discretization(weak, space, {name: own for name, (_, own, _) in parts.items()}, whole)


def _cells(mesh: Mesh, count: int, index: int) -> Indices:
    """The cells of one subdomain. A cell is placed at its first vertex, which is quicker to find than its centre."""
    return coordinate_part(mesh.positions if mesh.shape else mesh.points[mesh.cells[:, 0]], count, index)


class SubdomainEquation:
    """An equation on subdomain `index` of `count`, as a model for the all-at-once methods."""

    def __init__(self, forward: ForwardSolver, start: Array, maps: Maps, index: int, count: int) -> None:
        self._whole = whole = forward.discretization
        if len(whole.basis.fields) > 1:
            raise InputError(
                "PETSc() takes only a scalar equation; for a system, the default method cuts a large 3D domain among"
                " the ranks, and AllAtOnce(Schur()) runs in one process"
            )
        own = Subdomain(whole, index, count)
        self._subdomain, self._discretization, self.space = own.mesh, own.discretization, own.discretization.space
        medians = [
            np.full(len(part.volumes), np.median(start[whole.space.slices[name]]))
            for name, part in self.space.parts.items()
        ]
        self.start, self.maps = np.concatenate(medians), maps  # the problem names the start; this sets the reference
        self.global_indices = GlobalIndices(own.states, int(np.prod(whole.shape)), own.entries, whole.basis.points)
        guess = None if forward.guess is None else forward.guess[own.unknowns]
        self._forward = ForwardSolver(self._discretization, guess, forward.advection)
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
        return SteadySpace(self._forward)
