"""The states of a case file, and the values that are given for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from backsolve.errors import unknown_name
from backsolve.files.formula import Formula
from backsolve.physics.equation.states import State
from backsolve.workflows.case.table import CaseTable

FREE = "free"
"""In a boundary value, it leaves a vector's component to the other conditions."""


def read_states(case: CaseTable) -> dict[str, State]:
    """The table [states]. Without it there is one real scalar, u."""
    if "states" not in case:
        return {"u": State()}
    declared, states = case.table("states"), {}
    if not declared.entries:
        raise declared.fault("", "name at least one, as in [states.u]")
    for name in declared.entries:
        table = declared.table(name).only("degree", "vector", "complex")
        with table.blaming():
            Formula("0", 3, [name])  # raises if formulas have another use for the name
            vector, complex_ = (table.get(key, bool, default=False) for key in ("vector", "complex"))
            states[name] = State(table.get("degree", int, default=None), vector=vector, complex=complex_)
    return states


@dataclass(frozen=True)
class Terms:
    """Reads an equation's terms, state by state.

    Attributes:
        named: Whether the case has [states], so that a table may go by their names.
        others: What formulas may use besides x and the states. If it is None they may use x alone.
    """

    states: Mapping[str, State]
    named: bool
    dimension: int
    others: Sequence[str] | None

    @property
    def names(self) -> list[str]:
        """All that formulas may use besides x."""
        if self.others is None:
            return []
        divergences = [f"div_{name}" for name, state in self.states.items() if state.vector]
        return [*self.states, *(f"grad_{name}" for name in self.states), *divergences, *self.others]

    def of_place(self) -> "Terms":
        """The same, for formulas of x alone."""
        return replace(self, others=None)

    def places(self, table: CaseTable, key: str, for_all: bool = False) -> dict[str, tuple[CaseTable, str]]:
        """The table and the key of each state's entry. With several states a lone value must be `for_all`."""
        if key not in table:
            return {}
        given, several = table.entries[key], len(self.states) > 1
        if self.named and isinstance(given, dict) and (several or given.keys() <= self.states.keys()):
            for name in (name for name in given if name not in self.states):
                raise table.fault(key, f"it goes by state first: {unknown_name('state', name, self.states)}")
            return {name: (table.table(key), name) for name in given}
        if several and not for_all:
            raise table.fault(key, f"with several states, say whose it is, as in {key}.{next(iter(self.states))} = ...")
        return dict.fromkeys(self.states, (table, key))

    def argument(self, by_state: dict[str, Any]) -> Any:
        """What `Equation` takes, for these entries."""
        return by_state if self.named else by_state.get("u")

    def scalar(self, table: CaseTable, key: str) -> Any:
        """A number, or a formula of any shape."""
        return table.value(key, self.dimension, self.names)

    def value(self, table: CaseTable, key: str, state: str, may_be_free: bool = False) -> Any:
        """A value like the state's. A vector is a list of its components, a formula that gives them, or 0."""
        if not self.states[state].vector:
            return self.scalar(table, key)
        given = table.get(key, list, str, float)
        if isinstance(given, str):
            with table.blaming(key):
                return Formula(given, self.dimension, self.names, vector=True)
        count = len(given) if isinstance(given, list) else 1
        if count != self.dimension and given != 0:
            raise table.fault(key, f"{state} is a vector, so it needs {self.dimension} components, not {count}")
        each: list[Any] = [given] * self.dimension
        if isinstance(given, list):
            listed = table.listed(key)
            each = [None if may_be_free and v == FREE else self.scalar(listed, i) for i, v in listed.entries.items()]
        return tuple(each) if self.dimension > 1 else each[0]

    def values(self, table: CaseTable, key: str, for_all: bool = False, coefficient: bool = False) -> Any:
        """The argument of `Equation` or `Time` under this key. A `coefficient` of a vector may be a scalar."""
        places = self.places(table, key, for_all)
        found = {
            name: self.scalar(*place) if coefficient else self.value(*place, name) for name, place in places.items()
        }
        if coefficient and places and not isinstance(table.entries[key], dict):
            return next(iter(found.values()))  # as one for all, it passes over a multiplier
        return self.argument(found) if key in table else None
