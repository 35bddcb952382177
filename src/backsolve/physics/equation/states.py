"""The states of an equation, and the real scalar fields that they are made of."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError, unknown_name
from backsolve.mesh.basis import Basis, stack
from backsolve.mesh.mesh import Mesh


@dataclass(frozen=True)
class State:
    """What an `Equation` is solved for: a scalar or a vector, real or complex, on continuous finite elements.

    Args:
        degree: Of the elements, 1 or 2. By default the equation's `degree`.
        vector: Whether it has a component for each axis, as a displacement or a velocity has. False by default.
        complex: Whether its values are complex, as the amplitude of a wave is. False by default.
    """

    degree: int | None = None
    _: KW_ONLY
    vector: bool = False
    complex: bool = False

    def __post_init__(self) -> None:
        if self.degree not in (None, 1, 2):
            raise InputError(f"the degree is 1 or 2, not {self.degree}")


@dataclass(frozen=True)
class BoundState:
    """A state on a mesh. Its `fields` are its components in turn, each a real part and then any imaginary one."""

    name: str
    degree: int
    shape: tuple[int, ...]
    complex: bool
    fields: range

    @property
    def size(self) -> int:
        """The number of its components."""
        return self.shape[0] if self.shape else 1

    @property
    def plain(self) -> bool:
        return not self.shape and not self.complex


class States:
    """The states of an equation, whose fields lie end to end on one `basis`.

    Attributes:
        named: Whether the user gave a dictionary of states, and so expects dictionaries back.
        given: The user's states.
        contents: For each state whose storage is conservative, a further one that holds what it stores.
    """

    def __init__(self, vertices: Basis, state: Any, degree: int, stored: Any = None) -> None:
        """`stored` is a `Time`'s content."""
        self.named, self._dimension = isinstance(state, Mapping), vertices.mesh.dimension
        described = dict(state) if self.named else {"u": State() if state is None else state}
        if not described or not all(isinstance(each, State) for each in described.values()):
            raise InputError(f"the state is a State(...), or a dictionary of them by name, not {state!r}")
        self._degrees: list[int] = []
        self.given = {name: self._bind(name, each, degree) for name, each in described.items()}
        self.contents = {
            name: self._bind(f"the content of {name}", described[name], degree)
            for name in self.by_state(stored, "the content")
        }
        bases = {each: vertices if each == 1 else Basis(vertices.mesh, each) for each in set(self._degrees)}
        self.basis = stack([bases[each] for each in self._degrees])

    def _bind(self, name: str, state: State, degree: int) -> BoundState:
        first, shape = len(self._degrees), (self._dimension,) * bool(state.vector)
        self._degrees += [state.degree or degree] * (shape[0] if shape else 1) * (2 if state.complex else 1)
        return BoundState(name, state.degree or degree, shape, bool(state.complex), range(first, len(self._degrees)))

    @property
    def every(self) -> list[BoundState]:
        return [*self.given.values(), *self.contents.values()]

    @property
    def mesh(self) -> Mesh:
        return self.basis.mesh

    @property
    def is_system(self) -> bool:
        """Whether it is more than one real scalar, as the user sees it."""
        return len(self.given) > 1 or not self.chosen(None).plain

    def by_state(self, value: Any, what: str, for_all: bool = False) -> dict[str, Any]:
        """An argument's entry for each state that has one. With several states a lone value must be `for_all`."""
        if value is None:
            return {}
        if self.named and isinstance(value, Mapping) and (len(self.given) > 1 or value.keys() <= self.given.keys()):
            for name in value.keys() - self.given.keys():
                raise InputError(f"{what} goes by state first: {unknown_name('state', name, self.given)}")
            return {name: value[name] for name in self.given if value.get(name) is not None}
        if len(self.given) > 1 and not for_all and not (isinstance(value, int | float) and value == 0):
            raise InputError(f"with several states, {what} is a dictionary by their names: {', '.join(self.given)}")
        return dict.fromkeys(self.given, value)

    def chosen(self, name: str | None) -> BoundState:
        """The state of this name, or the only one."""
        if name is None and len(self.given) > 1:
            raise InputError(f"say which state is meant, as state=...: {', '.join(self.given)}")
        if name is not None and name not in self.given:
            raise unknown_name("state", name, self.given)
        return self.given[next(iter(self.given)) if name is None else name]

    def of(self, what: str, state: BoundState) -> str:
        """Names a term for a message."""
        return f"{what} of {state.name}" if len(self.given) > 1 else what

    def name_at(self, index: int) -> str:
        """The state that an entry of the basis belongs to."""
        return next(each.name for each in self.every if self.basis.field_of[index] in each.fields)

    def values(self, state: BoundState, whole: Array) -> Any:
        """A state at all nodes, as (nodes[, components], ...), from an array (entries of the basis, ...)."""
        flat = whole.reshape(len(whole), -1)
        found: Any = np.stack([self.basis.at_nodes(field) @ flat for field in state.fields], axis=1)
        found = found[:, ::2] + 1j * found[:, 1::2] if state.complex else found
        return found.reshape(len(found), *state.shape, *whole.shape[1:])

    def shown(self, whole: Array) -> dict[str, Array]:
        """For a result: each state of a system at the vertices, in the first experiment."""
        vertices, given = len(self.mesh.points), self.given if self.is_system else {}
        return {name: self.values(state, whole[:, 0])[:vertices] for name, state in given.items()}
