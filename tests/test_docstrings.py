"""What `help` and the reference show of each public name: every argument explained, and real types."""

import inspect
import pydoc
import re
from typing import Any, ForwardRef, get_args, get_origin

import griffe
import pytest
from public_surface import MEMBERS, RETURNED

import backsolve as bs

PUBLIC = {name: getattr(bs, name) for name in bs.__all__}
METHODS = {
    f"{kind.__name__}.{name}": member
    for kind, names in MEMBERS.items()
    for name in names.split()
    if inspect.isfunction(member := getattr(kind, name, None))
}
CALLED = {name: thing for name, thing in PUBLIC.items() if thing not in RETURNED} | METHODS


def parameters(thing):
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def documented(thing):
    """The names that have a description under `Args:`, in a function's docstring, or a class's or its __init__'s."""
    owners = [thing, thing.__init__] if inspect.isclass(thing) else [thing]
    sections = [part for owner in owners for part in griffe.Docstring(inspect.getdoc(owner) or "").parse("google")]
    entries = [entry for part in sections if part.kind == "parameters" for entry in part.value]
    return {entry.name.lstrip("*") for entry in entries if entry.description.strip()}


def shows_any(kind):
    """Also under an alias, or as a type's argument. NumPy's own types pass, though their shapes are Any."""
    if isinstance(kind, str | ForwardRef):
        return bool(re.search(r"\bAny\b", str(kind)))
    if getattr(get_origin(kind), "__module__", "").startswith("numpy"):
        return False
    return kind is Any or any(map(shows_any, kind if isinstance(kind, list) else get_args(kind)))


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_is_documented(name):
    assert inspect.getdoc(CALLED[name])
    assert documented(CALLED[name]) == {each.name for each in parameters(CALLED[name])}


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_has_a_real_type(name):
    thing = CALLED[name]
    annotations = (thing.__init__ if inspect.isclass(thing) else thing).__annotations__
    names = [each.name for each in parameters(thing)] + ["return"] * (not inspect.isclass(thing))
    types = {name: annotations.get(name, inspect.Parameter.empty) for name in names}
    assert [key for key, kind in types.items() if kind is inspect.Parameter.empty or shows_any(kind)] == []


@pytest.mark.parametrize("thing", dict.fromkeys([*PUBLIC.values(), *MEMBERS]), ids=lambda thing: thing.__name__)
def test_help_spells_out_no_alias(thing):
    lines = [line for line in pydoc.plain(pydoc.render_doc(thing)).splitlines() if re.match(r"[ |]*\w+\(", line)]
    assert [line for line in lines if re.search(r"numpy\.(_typing|dtype)|collections\.abc", line)] == []


def test_a_signature_reads_as_its_source():
    assert str(inspect.signature(bs.PointSource)).startswith("(at: ArrayLike, strength: ArrayLike | Callable[...,")
    assert str(inspect.signature(bs.exp)) == "(value: Operand) -> Expression"
    assert "where: ArrayLike | Region | None" in str(inspect.signature(bs.groundwater(bs.grid(2), dirichlet=0).predict))
    assert max(len(str(inspect.signature(thing))) for thing in CALLED.values()) < 1500
