"""A table of a case file, whose errors name the file and the key."""

import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.errors import InputError, unknown_name
from backsolve.files.formula import Formula
from backsolve.files.text import read_text
from backsolve.workflows.case.methods import PARTS

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", list: "a list", dict: "a table"}


class LocatedError(InputError):
    """An input error whose message already names its file and key."""


@dataclass(frozen=True)
class CaseTable:
    """The `entries` of the TOML table with the dotted `name`, in the file `path`."""

    path: Path
    name: str
    entries: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path) -> "CaseTable":
        try:
            return cls(path, "", tomllib.loads(read_text(path)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path}: {error}") from None

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def _full(self, key: str) -> str:
        return ".".join(filter(None, (self.name, key)))

    @contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """A context in which an input error gets this table's file and `key` put before its message."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            raise self.fault(key, str(error)) from None

    def fault(self, key: str, cause: str) -> InputError:
        """An error about a key of this table, or about the table itself if the key is empty."""
        return LocatedError(f"{', '.join(filter(None, (str(self.path), self._full(key))))}: {cause}")

    def only(self, *keys: str) -> "CaseTable":
        """This table, after checking that it has no other keys."""
        for key in self.entries:
            if key not in keys:
                raise self.fault("", str(unknown_name("key", key, keys)))
        return self

    def get(self, key: str, *kinds: type, default: Any = MISSING) -> Any:
        """A value of one of these kinds. Without a default it must be there."""
        if key not in self.entries:
            if default is MISSING:
                raise self.fault("", f"{key} is missing")
            return default
        value = self.entries[key]
        if type(value) not in kinds and not (type(value) is int and float in kinds):
            raise self.fault(key, f"must be {' or '.join(_KINDS[kind] for kind in kinds)}, not {str(value)[:40]!r}")
        return value

    def choice(self, key: str, names: Collection[str], default: Any = MISSING) -> Any:
        """A text that is one of `names`."""
        value = self.get(key, str, default=default)
        if key in self and value not in names:
            raise self.fault(key, str(unknown_name("choice", value, names)))
        return value

    def numbers(self, key: str, default: Any = MISSING) -> Any:
        """A number, or lists of them."""
        value = self.get(key, float, list, default=default)
        if key in self and not all(type(entry) in (int, float) for entry in np.array(value, dtype=object).ravel()):
            raise self.fault(key, "must hold only numbers, in rows of one length")
        return value

    def table(self, key: str, required: bool = False) -> "CaseTable":
        """The table under a key; an empty one if it is missing and not required."""
        return CaseTable(self.path, self._full(key), self.get(key, dict, default=MISSING if required else {}))

    def tables(self, key: str) -> list["CaseTable"]:
        """The array of tables under a key."""
        listed = self.listed(key)
        return [listed.table(index) for index in listed.entries]

    def listed(self, key: str) -> "CaseTable":
        """The list under a key, as a table whose keys count from 1."""
        entries = self.get(key, list, default=[])
        return CaseTable(self.path, self._full(key), {str(i): entry for i, entry in enumerate(entries, 1)})

    def file(self, key: str) -> Path:
        """The path under a key, which is relative to the case file."""
        return self.path.parent / str(self.get(key, str)).replace("\\", "/")

    def value(self, key: str, dimension: int, names: Collection[str] = (), default: Any = MISSING) -> Any:
        """A number or a formula."""
        value = self.get(key, float, str, default=default)
        with self.blaming(key):
            return Formula(value, dimension, names) if isinstance(value, str) else value

    def part(self, key: str, kinds: Mapping[str, Callable[..., Any]], dimension: int) -> Any:
        """A regularizer, method or the like: its name, or a table of its `kind` and its arguments."""
        if isinstance(self.get(key, str, dict), str):
            table = CaseTable(self.path, self._full(key), {"kind": self.choice(key, kinds)})
        else:
            table = self.table(key)
        if "kind" not in table:
            table.only("kind", *(field.name for kind in kinds.values() for field in fields(kind)))  # type: ignore[arg-type]
        chosen = kinds[table.choice("kind", kinds)]
        declared = {field.name: field for field in fields(chosen)}  # type: ignore[arg-type]
        table.only("kind", *declared)
        wanted = [name for name, f in declared.items() if name in table or (f.default is MISSING is f.default_factory)]
        with table.blaming():
            return chosen(**{name: table._argument(name, str(declared[name].type), dimension) for name in wanted})

    def _argument(self, key: str, annotation: str, dimension: int) -> Any:
        """The value of a dataclass's argument, read as its annotation asks: one that may be a function is a formula."""
        if key in PARTS:
            return self.part(key, PARTS[key], dimension)
        if "Callable" in annotation or annotation == "typing.Any":
            return self.value(key, dimension)
        if isinstance(self.entries.get(key), list) and ("Sequence" in annotation or "tuple" in annotation):
            return tuple(self.numbers(key))
        kinds: list[type] = [kind for kind in (bool, int, float, str) if kind.__name__ in annotation.partition("[")[0]]
        return self.get(key, *kinds or [str if "Literal" in annotation else list])
