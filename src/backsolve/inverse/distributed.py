"""One response from the experiments or the subdomains of several MPI ranks.

The predicted data are a sum over experiments or subdomains, and so is every derivative of them. Each rank solves for
its own, the parts are added, and all ranks go on with the same numbers. So no method knows of ranks.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Operator, Sparse
from backsolve.inverse.model import (
    CoarseSensitivity,
    DenseSensitivity,
    HasCoverage,
    Model,
    Response,
    Sampling,
    SecondOrder,
)
from backsolve.mesh.space import Part
from backsolve.parallel import ranks


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A rank's part of a model."""

    respond: Callable[[Array, Any], Response] | None
    """(m, its previous response) → what its experiments add to all the data. None on a rank that has none."""
    replicated: object = None
    """Arrays and text, besides the sampling, that must be the same on all ranks."""
    by_rows: bool = False
    """Whether its dense sensitivity is its portion of the rows, and not a term of the sum."""
    by_domain: bool = False
    """Whether it is a subdomain, whose responses give the coarse sensitivity, the notes and the states of the whole."""
    parts: Mapping[str, Part] | None = None
    """What stands in for some unknowns while their regularizers are assembled, so that the ranks share that work."""


@runtime_checkable
class Distributable(Protocol):
    """A model with several experiments or a large domain. A response's `coverage` is that of the whole."""

    def local_model(self, sampling: Sampling) -> LocalModel | None:
        """This rank's experiments or subdomain. None, on all ranks, if there is nothing to split."""


def distributed_model(model: Model, sampling: Sampling, start: Array) -> LocalModel | None:
    """The sum of the ranks' local models, which takes the place of `model.respond`; None if each does all the work."""
    ranks.agree(f"{len(sampling.values)} data with the checksum {_checksum((sampling.values, sampling.sd)):08x}")
    ranks.agree(f"{len(start)} unknowns whose start has the checksum {_checksum(start):08x}")
    part = model.local_model(sampling) if isinstance(model, Distributable) else None
    sources = sampling, model.space.positions, None if part is None else part.replicated
    ranks.agree(f"a model and sensors with the checksum {_checksum(sources):08x}")
    if part is None:
        return None

    def respond(parameter: Array, previous: Any) -> Response:
        with ranks.together(f"an iterate with the checksum {_checksum(parameter):08x}"):
            if part.respond is None:
                local: Response = _EmptyResponse(len(sampling.values), len(parameter))
            else:
                local = part.respond(parameter, previous.local if isinstance(previous, SummedResponse) else None)
        second_order = all(ranks.allgather(isinstance(local, SecondOrder)))
        kind = _SummedDomains if part.by_domain else _SummedSecondOrder if second_order else SummedResponse
        return kind(local, len(parameter), part.by_rows)

    return replace(part, respond=respond)


def _checksum(value: Any, running: int = 0) -> int:
    if isinstance(value, str):
        return zlib.crc32(value.encode(), running)
    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).data, running)
    if sparse.issparse(value):
        rows = value.tocsr()
        value = rows.data, rows.indices, rows.indptr
    elif is_dataclass(value):
        value = [getattr(value, each.name) for each in fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.values())
    for each in value if isinstance(value, list | tuple) else ():
        running = _checksum(each, running)
    return running


def _named(what: str, given: Array) -> str:
    return f"{what} of a vector with the checksum {_checksum(given):08x}"


def _sum(what: str, given: Array, part: Callable[[], Array]) -> Array:
    with ranks.together(_named(what, given)):
        found = part()
    return ranks.allreduce(found, what)


class SummedResponse:
    """The sum over the ranks of their `local` responses. Every product is a collective operation."""

    def __init__(self, local: Response, size: int, by_rows: bool) -> None:
        self.local, self._size, self._by_rows = local, size, by_rows
        self.predicted = ranks.allreduce(local.predicted.copy(), "predicted data")

    def apply(self, change: Array) -> Array:
        return _sum("a product J v", change, lambda: self.local.apply(change))

    def transpose(self, weights: Array) -> Array:
        return _sum("a product Jᵀ w", weights, lambda: self.local.transpose(weights))

    def apply_block(self, changes: Array) -> Array:
        return _sum("a product J V", changes, lambda: self._block("apply", changes))

    def transpose_block(self, weights: Array) -> Array:
        return _sum("a product Jᵀ W", weights, lambda: self._block("transpose", weights))

    def _block(self, name: str, block: Array) -> Array:
        if hasattr(self.local, f"{name}_block"):
            return np.asarray(getattr(self.local, f"{name}_block")(block))
        return np.column_stack([getattr(self.local, name)(column.copy()) for column in block.T])

    def sensitivity(self) -> Any:
        with ranks.together("a sensitivity"):
            part = self.local.sensitivity() if isinstance(self.local, DenseSensitivity) else None
        kinds, arrays = zip(*ranks.allgather((getattr(part, "dtype", None), isinstance(part, np.ndarray))), strict=True)
        if kinds[0] is None:
            return None
        if not arrays[0]:
            return SummedSensitivity(part, (self._size, len(self.predicted)), kinds[0])
        if part is None:  # on an idle rank
            part = np.zeros((self._size, len(self.predicted)), dtype=kinds[0])
        return DistributedRows(part if self._by_rows else ranks.reduce_scatter(part), self._size)

    def coverage(self, slope: Array) -> Array | None:
        with ranks.together("a coverage"):
            return self.local.coverage(slope) if isinstance(self.local, HasCoverage) else None


class _SummedSecondOrder(SummedResponse):
    """A sum of responses that all have second derivatives."""

    def hessian(self, misfit_gradient: Array) -> Callable[[Array, Operator], Array]:
        assert isinstance(self.local, SecondOrder)
        with ranks.together("an adjoint"):
            local = self.local.hessian(misfit_gradient)
        return lambda change, misfit_hessian: _sum(
            "a product with the Hessian",
            change,
            lambda: local(change, lambda data: misfit_hessian(ranks.allreduce(data, "a product J v"))),
        )


class _SummedDomains(_SummedSecondOrder):
    """A sum of the responses of subdomains."""

    local: Any

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity | None:
        with ranks.together("a coarse grid"):
            found: CoarseSensitivity | None = self.local.projected(lines, variables)
        return found

    def notes(self) -> tuple[str, ...]:
        return tuple(self.local.notes())

    def states(self) -> dict[str, Array]:
        return dict(self.local.states())


class _EmptyResponse:
    """The response of no experiments."""

    def __init__(self, data: int, size: int) -> None:
        self.predicted, self._size = np.zeros(data), size

    def apply(self, change: Array) -> Array:
        return np.zeros_like(self.predicted)

    def transpose(self, weights: Array) -> Array:
        return np.zeros(self._size)

    def hessian(self, misfit_gradient: Array) -> Callable[[Array, Operator], Array]:
        return lambda change, misfit_hessian: self.transpose(misfit_hessian(self.apply(change)))


class DistributedRows:
    """A dense matrix of which each rank holds its portion of the rows, or the transpose of one."""

    __array_ufunc__ = None  # so that an array leaves `array @ rows` to us

    def __init__(self, local: Array, size: int, transposed: bool = False) -> None:
        self._local, self._size, self._transposed, self.dtype = local, size, transposed, local.dtype
        rows = ranks.local_range(size)
        self._rows = slice(rows.start, rows.stop)

    @property
    def T(self) -> "DistributedRows":
        return DistributedRows(self._local, self._size, not self._transposed)

    def __abs__(self) -> "DistributedRows":
        return DistributedRows(np.abs(self._local), self._size, self._transposed)

    def __matmul__(self, other: Array) -> Array:
        if self._transposed:
            return ranks.allreduce(self._local.T @ other[self._rows], _named("a dense product J v", other))
        replicated = np.zeros((self._size, *other.shape[1:]), dtype=np.result_type(self.dtype, other.dtype))
        replicated[self._rows] = self._local @ other
        return ranks.allreduce(replicated, _named("a dense product Jᵀ w", other))

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T


class SummedSensitivity:
    """The sum over the ranks of operators that each hold the sensitivity of their own data. An idle rank has None."""

    __array_ufunc__ = None

    def __init__(self, local: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self._local, self._shape, self.dtype = local, shape, dtype

    @property
    def T(self) -> "SummedSensitivity":
        return SummedSensitivity(self._local and self._local.T, self._shape[::-1], self.dtype)

    def __abs__(self) -> "SummedSensitivity":
        return SummedSensitivity(self._local and abs(self._local), self._shape, self.dtype)

    def __matmul__(self, other: Array) -> Array:
        zeros = np.zeros((self._shape[0], *other.shape[1:]), dtype=self.dtype)
        return _sum("a dense product", other, lambda: zeros if self._local is None else zeros + self._local @ other)

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T
