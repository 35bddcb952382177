"""The model of a user's equation."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from backsolve.arrays import Array, Pointwise, Region, Sparse, Spatial, Values
from backsolve.errors import InputError
from backsolve.inverse.distributed import LocalModel
from backsolve.inverse.full_space import FullSpace, SubdomainModel
from backsolve.inverse.maps import gather
from backsolve.inverse.model import CoarseLevel, ComposedSampling, Response, Sampling, Structure
from backsolve.inverse.observations import Observations
from backsolve.inverse.source_problem import SourceProblem
from backsolve.mesh.basis import Basis
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import Space
from backsolve.parallel import ranks, threads
from backsolve.physics.equation.memory import least_bytes, require_room, share_of_rank, solver_bytes
from backsolve.physics.equation.states import State, States
from backsolve.physics.equation.transient.time import Time, as_times
from backsolve.physics.equation.unknowns import BoundaryCondition, Field, History, SourceTerm, Unknown
from backsolve.pickling import Picklable, snapshot

if TYPE_CHECKING:
    from backsolve.physics.equation.cut import CutEquation
    from backsolve.physics.equation.observations import Readout


class Equation(Picklable):
    """The equations −div flux + reaction = source, on linear or quadratic finite elements.

    By default there is one, for a real scalar u. A `state` may be a vector, whose flux is a tensor, or complex; and a
    dictionary of states makes a system. `flux`, `reaction`, `source`, the boundary conditions and `guess` are then
    dictionaries by the states' names, which leave out those that have none.

    A function takes by name whichever it needs of `u`, `grad_u`, `m`, `x`, the unknowns and the `known` fields; with
    `time` also `t`, with a `frequency` that, and on a boundary its `normal`. A state p gives `p` and `grad_p`, and a
    vector also `div_p`; `grad_p[i, j]` is ∂pᵢ/∂xⱼ. A function that takes more than `x` and `t` is called with symbols
    and differentiated, so it must use backsolve's `exp`, `where` and the like in place of NumPy's. Units are the
    caller's, and need only be consistent.

    A boundary condition is one value, which holds wherever no other is named, or a dictionary of values by a boundary's
    name, a tuple of names or a function of x. Where there is none, flux·n = 0. A list in place of a source or a
    boundary value has an entry for each experiment. A vector's value is its components, such as (0, -1), of which None
    leaves one to the other conditions.

    Args:
        mesh: From `grid` or `read_mesh`.
        flux: A function that returns the flux vector, such as `lambda grad_u, m: m * grad_u`.
        reaction: The term outside the divergence: a number, an array or a function. By default there is none.
        source: A number, an array, a function or a `PointSource`; a tuple of them is their sum. Default 0.
        dirichlet: The value of u on the boundary. By default none.
        neumann: The inflow flux·n, with n the outward normal. By default none.
        robin: A tuple (a, g), for flux·n + a u = g. By default none.
        unknown: A `Field`, `Zones`, `Scalar` or `History`, which is named m; or a dictionary of them by name. By
            default `Field()`.
        known: Coefficients that functions may take by name, each a number, an array or a function of x and t. A
            vector or a tensor is one for all, an array with one for each node or cell, or a function that returns
            its components. A stiffness may have four indices, or be Voigt's matrix. By default none.
        degree: Of the elements for u, 1 (the default) or 2.
        guess: Where Newton's method starts on a nonlinear equation: a number, an array or a function of x. By default
            the harmonic function that has the Dirichlet values.
        nitsche: Whether to impose the Dirichlet values weakly, by Nitsche's method, so that they may depend on an
            unknown. Default False.
        time: A `Time`, which adds storage × ∂u/∂t. By default the equation is steady.
        state: A `State`, which is named u; or a dictionary of them by name. By default `State()`, a real scalar.
        frequency: A number that functions may take by that name, or a list with one for each experiment. Experiments
            that have the same share a factorization. A source or a boundary value that takes it, and else only x and t,
            is called with numbers. By default there is none.
        absorbing: The boundary that lets waves out: a name, a tuple of names, a function of x, or True for wherever no
            other condition is named. It acts on states that have inertia, or on complex amplitudes of exp(−iωt), with
            the impedance that the equation implies. Default False.
        stabilize: Whether to add streamline-upwind Petrov-Galerkin terms, for strong advection. Default False.

    Attributes:
        mesh: The mesh.
        points: The nodes of the state of highest degree, (nodes, dimension). The mesh's vertices come first.
        times: The times of the steps, the initial one first; None if the equation is steady.
        experiments: The number of experiments.

    Raises:
        InputError: If a function cannot be differentiated, or the arguments do not fit the mesh or each other.
    """

    def __init__(
        self,
        mesh: Mesh,
        flux: Callable[..., object] | Mapping[str, Callable[..., object]],
        reaction: Pointwise | Mapping[str, Pointwise] | None = None,
        *,
        source: SourceTerm | Mapping[str, SourceTerm] = 0.0,
        dirichlet: BoundaryCondition | None = None,
        neumann: BoundaryCondition | None = None,
        robin: BoundaryCondition | None = None,
        unknown: Unknown | Mapping[str, Unknown] | None = None,
        known: Mapping[str, Pointwise] | None = None,
        degree: int = 1,
        guess: Spatial | Mapping[str, Spatial] | None = None,
        nitsche: bool = False,
        time: Time | None = None,
        state: State | Mapping[str, State] | None = None,
        frequency: ArrayLike | None = None,
        absorbing: Region | bool = False,
        stabilize: bool = False,
    ) -> None:
        # These bring in SymPy, which a survey has no use for.
        from backsolve.physics.equation.advection import Advection
        from backsolve.physics.equation.boundary import add_boundary
        from backsolve.physics.equation.discretization import Discretization
        from backsolve.physics.equation.forward import ForwardSolver
        from backsolve.physics.equation.transient.time_integration import TimeIntegrator
        from backsolve.physics.equation.transient.weak_form import TransientWeakForm
        from backsolve.physics.equation.weak_form import WeakForm

        if not isinstance(mesh, Mesh):
            raise InputError(
                f"an Equation's first argument is a mesh from grid or read_mesh, not {type(mesh).__name__}"
            )
        if degree not in (1, 2):
            raise InputError(f"the degree is 1 or 2, not {degree}")
        if not (time is None or isinstance(time, Time)):
            raise InputError(f"time is something like Time(100, end=1.0), not {time!r}")
        unknowns = dict(unknown) if isinstance(unknown, Mapping) else {"m": Field() if unknown is None else unknown}
        if not unknowns or not all(isinstance(each, Unknown) for each in unknowns.values()):
            raise InputError(f"an unknown is a Field(), Zones(), Scalar() or History(), not {unknown!r}")
        for name, each in unknowns.items():
            if isinstance(each, History):
                if time is None:
                    raise InputError(f"{name} is a history, but the equation is steady: give it time=Time(...)")
                unknowns[name] = replace(each, times=time.times) if each.times is None else each
        require_room(least_bytes(mesh, degree), mesh, degree)
        vertices = Basis(mesh, 1)
        self._states = states = States(vertices, state, degree, None if time is None else time.content)
        degrees, fields = states.basis.element.degree, states.basis.size / states.basis.nodal.size
        require_room(least_bytes(mesh, degrees, 1, fields), mesh, degrees)
        bound = {name: each.bind(vertices) for name, each in unknowns.items()}
        self.mesh, self.points = mesh, states.basis.nodal.points
        conditions = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin, "nitsche": nitsche, "time": time}
        settings: dict[str, Any] = {
            "source": source,
            "unknown": unknowns,
            "known": known,
            "degree": degree,
            "guess": guess,
        }
        settings |= {"state": state, "frequency": frequency, "absorbing": absorbing, "stabilize": stabilize}
        self._statement: dict[str, Any] = {"flux": flux, "reaction": reaction, **conditions, **settings}
        self.space = Space(mesh, {name: part for name, (part, _) in bound.items()})
        starts = {name: each.start for name, each in unknowns.items()}
        self.start = gather(self.space, starts, np.zeros(self.space.size), "the start of")
        self.maps = {name: each.map for name, each in unknowns.items() if each.map is not None}

        names, known = list(unknowns), known or {}
        weak = WeakForm(states, names, known) if time is None else TransientWeakForm(states, known, time, self.space)
        weak.add_known(frequency)
        weak.add_interior(flux, reaction, source)
        add_boundary(weak, {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}, absorbing, nitsche)
        advection = Advection(weak)
        if stabilize:
            advection.stabilize()
        weak.finish()
        self._discretization = Discretization(
            weak, self.space, {name: unknown_basis for name, (_, unknown_basis) in bound.items()}
        )
        self.experiments = weak.experiments
        self._forward = ForwardSolver(self._discretization, None if guess is None else weak.on_basis(guess), advection)
        require_room(self.peak_bytes(), mesh, degrees, weak.experiments, self._forward.solvers.why_factored)
        self._integrator = TimeIntegrator(self._forward, weak) if isinstance(weak, TransientWeakForm) else None
        self.times = None if time is None else time.times
        for name, (part, _) in bound.items():
            users = [form.rule for form in weak.forms if weak.symbols.unknowns[name] in form.free]
            if part.kind == "boundary" and any(rule.normals is None for rule in users):
                raise InputError(f"{name} lives on a boundary, so only a boundary condition can use it")
        self._as_stated = snapshot(partial(dict, **self._statement))

    def peak_bytes(self) -> float:
        """About the most memory that the default method needs for this equation, on each rank."""
        weak, solvers = self._discretization.weak, self._forward.solvers
        degree, fields = weak.basis.element.degree, weak.basis.size / weak.basis.nodal.size
        matrices = max((len(np.unique(each)) for each in weak.by_experiment.values()), default=1)
        needed = least_bytes(self.mesh, degree, weak.experiments, fields, matrices)
        if self.mesh.dimension < 3:
            return needed
        matrices = int(self._discretization.groups.max()) + 1
        needed += solver_bytes(solvers.estimates[solvers.iterates], weak.basis.size * solvers.row, matrices)
        return needed * share_of_rank() if self._is_cut else needed

    def _recipe(self) -> Callable[[], object]:
        return partial(_restate, self.mesh, self._as_stated)

    def _read(self, parameter: Any, probe: Sparse | None, times: Any) -> Array:
        """The state, or `probe` times it, with the shape ([times,] rows, experiments)."""
        from backsolve.physics.equation.discretization import DiscreteEquations

        vector = gather(self.space, parameter, self.start, "the value of")
        if self._integrator is None and times is not None:
            raise InputError("a steady equation has no times: give it time=Time(...)")
        with threads.blas_threads(1):
            if self._integrator is None:
                state = self._forward.solve(vector)[0]
                self._warn(self._forward.notes(DiscreteEquations(self._discretization, state, vector).values))
                return state if probe is None else np.asarray(probe @ state)
            wanted = None if times is None else as_times(times, "the times")
            found, notes = self._integrator.history(vector, probe, wanted)
            self._warn(notes)
        return found[0] if times is not None and np.ndim(times) == 0 else found

    @staticmethod
    def _warn(notes: tuple[str, ...]) -> None:
        for note in notes:
            warnings.warn(note, stacklevel=4)

    def solve(
        self, parameter: Spatial | Mapping[str, Spatial] | None = None, *, times: ArrayLike | None = None
    ) -> Values | dict[str, Values]:
        """Solve the forward problem.

        Args:
            parameter: The value of the unknown: a number, an array or a function of x; or a dictionary of them by name.
                By default each unknown's start.
            times: For a transient equation, a time or a list of times, between steps interpolated linearly. By default
                `self.times`.

        Returns:
            u at `points`, with the shape `([times,] nodes[, components][, experiments])`. The last axis is there only
                with several experiments. For a dictionary of states, a dictionary of such arrays.

        Raises:
            SolveError: If the equation is singular, or Newton's method does not converge.
        """
        whole, states = self._read(parameter, None, times), self._states
        axis, whole = whole.ndim - 2, whole[..., 0] if whole.shape[-1] == 1 else whole
        if len(states.basis.fields) == 1 and not states.is_system:
            found = dict.fromkeys(states.given, whole)
        else:
            found = {name: states.values(each, np.moveaxis(whole, axis, 0)) for name, each in states.given.items()}
            found = {
                n: np.moveaxis(found[n], 1 + len(s.shape), 0) if axis else found[n] for n, s in states.given.items()
            }
        return found if states.named else found["u"]

    def predict(
        self,
        parameter: Spatial | Mapping[str, Spatial] | None,
        where: ArrayLike | Region | None,
        *,
        gradient: bool = False,
        times: ArrayLike | None = None,
        quantity: Callable[..., object] | Literal["flux"] | None = None,
        state: str | None = None,
        component: int | None = None,
    ) -> Values:
        """Solve the forward problem, and give the data that `Observations(where, ...)` would see.

        Args:
            parameter: The value of the unknown: a number, an array or a function of x; a dictionary of them by name; or
                None for each unknown's start.
            where: Points, (count, dimension); the name of a boundary or a region; a function of x that chooses cells;
                None for the whole mesh; or a matrix with a column for each of `points`.
            gradient: Whether to give grad u in place of u. Default False.
            times: For a transient equation, a time or a list of times. By default `self.times`.
            quantity: What to give in place of u, as in `Observations`: a pointwise function, or "flux" for the total
                inflow through the boundary `where`, which counts as one site.
            state: The name of the state to give, if there are several.
            component: The component of a vector to give, from 0. By default all.

        Returns:
            An array of the shape `([times,] sites[, components][, experiments])`, which is complex if the state is.

        Raises:
            SolveError: If the equation is singular, or Newton's method does not converge.
        """
        from backsolve.physics.equation.observations import find_sites, probe, readout_of

        what: dict[str, Any] = {"gradient": gradient, "quantity": quantity, "state": state, "component": component}
        wanted, basis = Observations(where, 0.0, times=times, **what), self._discretization.basis
        if quantity is not None:
            return self._predict_quantity(parameter, wanted)
        readout, sites = readout_of(self._discretization, wanted), find_sites(basis, where, gradient)
        return readout.shaped(self._read(parameter, probe(basis, sites, readout.components), times))

    def _predict_quantity(self, parameter: Any, wanted: Observations) -> Values:
        from backsolve.physics.equation.quantities import find_quantity, sample_quantity

        found = find_quantity(self._discretization, wanted)
        times = self.times if wanted.times is None else as_times(wanted.times, "the times")
        leading = [] if times is None else [len(times)]
        zeros = found.readout.shaped(np.zeros([*leading, len(found.cells), self.experiments]))
        wanted_zeros = replace(wanted, values=zeros, times=times)
        sampling = sample_quantity(self._discretization, wanted_zeros, self._sample_state, integral=False)
        vector = gather(self.space, parameter, self.start, "the value of")
        with threads.blas_threads(1):
            data = sampling.outer.value(np.append(self.respond(vector, sampling.inner).predicted, vector))
        leading = [] if wanted.times is not None and np.ndim(wanted.times) == 0 else leading
        return found.readout.shaped(data.reshape(*leading, -1, self.experiments))

    def structure(self) -> Structure:
        """The sizes and the kind of the equation, from which a method is chosen."""
        if self._integrator is None:
            source = linear = all(form.source_only for form in self._discretization.weak.forms)
        else:
            stepper = self._integrator.stepper(self.start)
            source, linear = getattr(stepper, "source_only", False), not stepper.needs_states
        steps = 1 if self.times is None else len(self.times) - 1
        matrices = int(self._discretization.groups.max()) + 1
        solvers = self._forward.solvers
        return Structure(
            *self._discretization.shape,
            self._integrator is None,
            source,
            linear,
            steps,
            matrices,
            solvers.cost,
            solvers.estimates[0] if solvers.iterates else solvers.cost,
            self._discretization.weak.saddle_point,
            0.0 if solvers.obstacle else len(self._discretization.basis.fields),
        )

    def coarsened(self) -> CoarseLevel | None:
        """The same equation on a coarser grid. Raises InputError if it was given arrays that fit its own mesh alone."""
        from backsolve.physics.equation.coarsening import coarser_grid, prolongation

        if (mesh := coarser_grid(self.mesh)) is None:
            return None
        coarse = Equation(mesh, **self._statement)
        return CoarseLevel(coarse, prolongation(coarse.space, self.space))

    def full_space(self) -> FullSpace:
        """The equation as constraints, for the all-at-once methods."""
        from backsolve.physics.equation.full_space import SteadySpace
        from backsolve.physics.equation.transient.full_space import TransientSpace

        return SteadySpace(self._forward) if self._integrator is None else TransientSpace(self._integrator)

    def subdomain(self, index: int, count: int) -> SubdomainModel:
        """The equation's terms on subdomain `index` of `count`."""
        from backsolve.physics.equation.subdomain import SubdomainEquation

        if self._integrator is not None:
            raise InputError(
                "only a steady equation can be cut across its domain; GaussNewton() shares the experiments"
            )
        return SubdomainEquation(self._forward, self.start, self.maps, index, count)

    def sample(self, observations: Observations) -> Sampling:
        """The observation operator and the data, for these observations."""
        return self._samplings([observations])[0]

    def sample_together(self, observations: Sequence[Observations]) -> tuple[list[Sampling], Sampling]:
        """Each data set's sampling, and one with the linear observations of all."""
        from backsolve.physics.equation.observations import stacked
        from backsolve.physics.equation.transient.observations import stacked_in_time

        samplings = self._samplings(observations)
        linear = [each.inner if isinstance(each, ComposedSampling) else each for each in samplings]
        return samplings, (stacked if self._integrator is None else stacked_in_time)(linear)

    def _samplings(self, observations: Sequence[Observations]) -> list[Sampling]:
        from backsolve.physics.equation.quantities import PointwiseData, sample_quantity

        weak, plain = self._discretization.weak, self._sample_state
        found = [
            plain(o) if o.quantity is None else sample_quantity(self._discretization, o, plain) for o in observations
        ]
        outer = [each.outer for each in found if isinstance(each, ComposedSampling)]
        forms = weak.forms + [each.form for each in outer if isinstance(each, PointwiseData)]
        for name in self.space.parts:
            if not any(weak.symbols.unknowns[name] in form.free for form in forms):
                raise InputError(f"the unknown {name} appears nowhere in the equation, so no data can find it")
        return found

    def _sample_state(self, observations: Observations, readout: "Readout | None" = None) -> Sampling:
        """Of observations that are linear in u."""
        from backsolve.physics.equation.observations import sample
        from backsolve.physics.equation.transient.observations import sample_in_time

        if self._integrator is not None:
            return sample_in_time(self._discretization, self._integrator.steps, observations, readout)
        return sample(self._discretization, observations, readout)

    @property
    def _is_cut(self) -> bool:
        """Whether several ranks would cut the domain among them."""
        return self._statement["time"] is None and self._forward.solvers.iterates

    @cached_property
    def _cut(self) -> "CutEquation":
        from backsolve.physics.equation.cut import CutEquation

        return CutEquation(self._forward)

    def local_model(self, sampling: Sampling) -> LocalModel | None:
        """This rank's subdomain of a large steady equation, else its experiments; None if there is only one."""
        from backsolve.physics.equation.transient.observations import of_experiments
        from backsolve.physics.equation.transient.time_integration import TimeIntegrator
        from backsolve.physics.equation.transient.weak_form import TransientWeakForm

        numbers, weak = ranks.local_range(self.experiments), self._discretization.weak
        whole = (
            weak.loads,
            weak.dirichlet_values,
            list(weak.by_experiment.values()),
            [form.statement() for form in weak.forms],
        )
        if self._is_cut:
            return LocalModel(self._cut.responder(sampling), whole, by_domain=True, parts=self._cut.parts)
        if self.experiments == 1:
            return None
        if not numbers:
            return LocalModel(None, whole)
        part, taken = copy(self), of_experiments(sampling, numbers, self.experiments)
        part._forward = self._forward.only(numbers)
        part._discretization, weak = part._forward.discretization, part._forward.discretization.weak
        part._integrator = TimeIntegrator(part._forward, weak) if isinstance(weak, TransientWeakForm) else None
        return LocalModel(lambda m, previous: part.respond(m, taken, previous), whole)

    def source_problem(
        self, response: Response, sampling: Sampling, gauss_newton_weights: Array
    ) -> SourceProblem | None:
        """The linearization as a `SourceProblem`, or None if it is not one."""
        from backsolve.physics.equation.source_problem import source_problem

        return source_problem(self._discretization, response, sampling, gauss_newton_weights)

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        """Solve at a parameter, and give the predicted data and their derivatives."""
        from backsolve.physics.equation.forward import SteadyLinearization
        from backsolve.physics.equation.transient.observations import TransientSampling
        from backsolve.physics.equation.transient.time_integration import TransientResponse

        if self._integrator is not None:
            assert isinstance(sampling, TransientSampling)
            return TransientResponse(self._integrator, parameter, sampling, previous)
        return SteadyLinearization(self._forward, parameter, sampling, previous)


def _restate(mesh: Mesh, statement: Callable[[], Any]) -> Equation:
    return Equation(mesh, **statement())
