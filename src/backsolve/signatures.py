"""Signatures that show their types as the source writes them, in `help` and in a notebook.

Python prints an alias as all that it stands for, and NumPy's ArrayLike alone fills several lines. Only what
`inspect.signature` reports is changed: `__annotations__` and `typing.get_type_hints` keep the types themselves.
"""

import ast
import inspect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from textwrap import dedent
from typing import Any


@dataclass(frozen=True, repr=False)
class _Written:
    """An annotation that prints as its source, which is read only then."""

    owners: tuple[Any, ...]
    """The function, and then the classes whose fields may have made it."""
    name: str
    annotation: Any

    def __repr__(self) -> str:
        found = (texts[self.name] for texts in map(_written, self.owners) if self.name in texts)
        return next(found, None) or inspect.formatannotation(self.annotation)


@cache
def _written(owner: Any) -> dict[str, str]:
    """The annotations in the source of a function or of a class's fields, if there is a source."""
    nodes: dict[str, ast.expr | None] = {}
    with suppress(OSError, TypeError, SyntaxError):
        match ast.parse(dedent(inspect.getsource(owner))).body[0]:
            case ast.FunctionDef(args=arguments, returns=returned):
                nodes = {each.arg: each.annotation for each in ast.walk(arguments) if isinstance(each, ast.arg)}
                nodes["return"] = returned
            case ast.ClassDef(body=body):
                nodes = {ast.unparse(each.target): each.annotation for each in body if isinstance(each, ast.AnnAssign)}
    return {
        name: str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        for name, node in nodes.items()
        if node is not None
    }


def shorten(things: Iterable[Any], classes: tuple[type, ...] = ()) -> None:
    """Shorten the signatures of our functions and classes, and those of the classes that they return."""
    for thing in things:
        if not str(getattr(thing, "__module__", "")).startswith("backsolve."):
            continue
        if inspect.isclass(thing) and thing not in classes:
            for base in thing.__mro__:
                shown = (each for name, each in vars(base).items() if name[0] != "_" or name.endswith("__"))
                shorten((getattr(each, "__func__", each) for each in shown), thing.__mro__)
        elif inspect.isfunction(thing) and thing.__annotations__ and "__signature__" not in vars(thing):
            whole, owners = inspect.signature(thing), (thing, *classes)
            short = {name: _Written(owners, name, each) for name, each in thing.__annotations__.items()}
            parameters = [
                each.replace(annotation=short.get(name, each.empty)) for name, each in whole.parameters.items()
            ]
            returned = short.get("return", whole.empty)
            vars(thing)["__signature__"] = whole.replace(parameters=parameters, return_annotation=returned)
            shorten([whole.return_annotation], classes)
