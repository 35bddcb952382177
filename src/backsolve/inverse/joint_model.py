"""One model for a problem whose data are not simply Qu: several data sets, functions of the state, correlated errors.

Each model is solved once, for the linear observations z = Qu that its data sets need. Unknowns of the same name are
one unknown.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Mask
from backsolve.errors import InputError
from backsolve.inverse.correlation import Correlation
from backsolve.inverse.joint_response import DataSet, JointResponse, Member
from backsolve.inverse.maps import Map, by_part
from backsolve.inverse.model import (
    ComposedSampling,
    Confinable,
    Model,
    Response,
    SamplesTogether,
    Sampling,
    Structure,
    Structured,
)
from backsolve.inverse.observations import Observations
from backsolve.inverse.result import Result
from backsolve.mesh.parts import ZonePart
from backsolve.mesh.space import Part, Space


class JointModel:
    """The model of these pairs of a model and its observations. Its data are theirs end to end, in `sampling`."""

    def __init__(self, pairs: Sequence[tuple[Model, Observations]]) -> None:
        models = list({id(model): model for model, _ in pairs}.values())
        self.space = _shared_space([model.space for model in models])
        self.start: Array = np.empty(self.space.size)
        self.maps: dict[str, Map] = {}
        for model in reversed(models):  # the first that names an unknown sets its start and its map
            self.start[self._unknowns(model)] = model.start
            self.maps = {name: each for name, each in self.maps.items() if name not in model.space.parts}
            self.maps |= by_part(model.space, model.maps)
        self._members: list[Member] = []
        found: dict[int, tuple[Sampling, Member, int]] = {}
        for model in models:
            numbers = [number for number, (each, _) in enumerate(pairs) if each is model]
            together = isinstance(model, SamplesTogether)
            for group in [numbers] if together else [[number] for number in numbers]:
                samplings, linear = _sample(model, [pairs[number][1] for number in group])
                first = self._members[-1].rows.stop if self._members else 0
                member = Member(model, linear, self._unknowns(model), slice(first, first + len(linear.values)))
                self._members.append(member)
                for number, sampling in zip(group, samplings, strict=True):
                    found[number] = sampling, member, first
                    first += len(getattr(sampling, "inner", sampling).values)
        self._sets = [self._data_set(*found[number]) for number in range(len(pairs))]
        samplings = [found[number][0] for number in range(len(pairs))]
        for number, (_, observations) in enumerate(pairs):
            if observations.weighted_by is not None:
                raise InputError("weighted_by goes with one data set of u or its gradient, with independent errors")
            if observations.quantity is not None and not isinstance(samplings[number], ComposedSampling):
                raise InputError(f"only an Equation can observe a quantity, not {type(pairs[number][0]).__name__}")
        self._correlation = Correlation(samplings, [observations for _, observations in pairs])
        self.sampling = _end_to_end(samplings, self._correlation.sd)
        self.relative: Mask = np.repeat([each.relative for _, each in pairs], [len(s.values) for s in samplings])
        """Whether each datum's error is a fraction of it."""

    def _unknowns(self, model: Model) -> Indices:
        """Where a model's unknowns lie among all."""
        whole = np.arange(self.space.size)
        return np.concatenate([whole[self.space.slices[name]] for name in model.space.parts])

    def _data_set(self, sampling: Sampling, member: Member, first: int) -> DataSet:
        if not isinstance(sampling, ComposedSampling):
            return DataSet(first + np.arange(len(sampling.values)), None)
        rows = first + np.arange(len(sampling.inner.values))
        return DataSet(np.append(rows, self._members[-1].rows.stop + member.unknowns), sampling.outer)

    def confined(self, limits: Array) -> "JointModel":
        joint = copy(self)
        joint._members = [
            replace(each, model=each.model.confined(limits[:, each.unknowns]))
            if isinstance(each.model, Confinable)
            else each
            for each in self._members
        ]
        return joint

    def sample(self, observations: Observations) -> Sampling:
        """The data are those that the model was made with."""
        return self.sampling

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> JointResponse:
        return JointResponse(self._members, self._sets, self._correlation, parameter, previous)

    def structure(self) -> Structure | None:
        """That of the largest model, as if the others were further steps of it. None unless all tell theirs."""
        told = [each.model.structure() if isinstance(each.model, Structured) else None for each in self._members]
        known = [each for each in told if each is not None]
        if len(known) < len(told):
            return None
        largest = max(known, key=lambda each: each.solver.solve)
        steps = round(sum(each.steps * each.solver.solve for each in known) / largest.solver.solve)
        linear = all(each.linear for each in known) and all(each.outer is None for each in self._sets)
        return replace(largest, steady=False, source=False, linear=linear, steps=steps, fields=0.0)

    def present(self, result: Result) -> Result:
        """The result with its predictions as the models made them, and each data set's chi2."""
        result = replace(result, predicted=self._correlation.restore(result.predicted))
        if len(self._sets) == 1:
            return result
        number, measure = self.sampling.labels["set"].astype(int) - 1, self.sampling.measure
        chi2 = np.bincount(number, measure * result.residual**2) / np.bincount(number, measure)
        message = f"{result.message} By data set, chi2 is {', '.join(f'{each:.3g}' for each in chi2)}."
        return replace(result, chi2_by_set=tuple(chi2.tolist()), message=message)


def _sample(model: Model, observations: list[Observations]) -> tuple[list[Sampling], Sampling]:
    if isinstance(model, SamplesTogether):
        return model.sample_together(observations)
    sampling = model.sample(observations[0])
    return [sampling], sampling


def _shared_space(spaces: list[Space]) -> Space:
    """The unknowns of all models, by name. All but numbers and histories must lie on one mesh."""
    meshes = [s.mesh for s in spaces if any(part.kind not in ("scalar", "history") for part in s.parts.values())]
    mesh = (meshes or [spaces[0].mesh])[0]
    if not all(np.array_equal(m.points, mesh.points) and np.array_equal(m.cells, mesh.cells) for m in meshes):
        raise InputError("models that have fields or zones among their unknowns must be on the same mesh")
    parts: dict[str, Part] = {}
    for space in spaces:
        for name, part in space.parts.items():
            if part.kind == "scalar" and space.mesh is not mesh:
                part = ZonePart(mesh, np.zeros(len(mesh.cells), dtype=np.int64), "scalar")
            first = parts.setdefault(name, part)
            if first.kind != part.kind or not np.array_equal(first.points, part.points):
                sizes = (f"{len(each.volumes)} values on {each.kind}" for each in (first, part))
                raise InputError(f"the models differ about the unknown {name}: it has {', or '.join(sizes)} elsewhere")
    return Space(mesh, parts)


def _end_to_end(samplings: list[Sampling], sd: Array) -> Sampling:
    """The data of all sets. A label that a set lacks is NaN there."""
    counts = [len(each.values) for each in samplings]
    labels = {"set": np.repeat(np.arange(1.0, len(counts) + 1.0), counts)} if len(counts) > 1 else {}
    for name in dict.fromkeys(name for each in samplings for name in each.labels):
        labels[name] = np.concatenate([each.labels.get(name, np.full(len(each.values), np.nan)) for each in samplings])
    sensors = [each.sensors for each in samplings if each.sensors is not None]
    together = np.vstack(sensors) if len({each.shape[1] for each in sensors}) == 1 else None
    values, measure = (np.concatenate([getattr(each, name) for each in samplings]) for name in ("values", "measure"))
    labels |= {"sd": sd} if "sd" in labels else {}
    first, numbers = samplings[0], samplings[0].sensor_numbers
    if numbers is not None:
        numbers = np.pad(numbers, ((0, len(sd) - len(numbers)), (0, 0)), constant_values=-1)
    return Sampling(
        sparse.csr_array((len(sd), 0)), values, sd, measure, None, labels, together,
        sensor_numbers=numbers, sensor_name=first.sensor_name, unit=first.unit,
    )  # fmt: skip
