"""The result file: a NumPy archive of arrays, and one JSON text that says how they fit together. No pickles."""

import io
import json
import os
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from backsolve.errors import InputError
from backsolve.files.atomic import replacing
from backsolve.files.inputs import read_bytes
from backsolve.files.job import FORMAT_VERSION, damaged, too_new
from backsolve.files.outputs import RESULT_FILE
from backsolve.inverse.result import Record, Recovered, Result
from backsolve.mesh.mesh import Mesh

_CLASSES = {kind.__name__: kind for kind in (Result, Record, Recovered, Mesh)}


def write_archive(path: Path, content: Any) -> None:
    """Arrays, numbers, text, tuples, dictionaries and the result's own classes, nested at will."""
    arrays: dict[str, Any] = {}
    keys: dict[int, str] = {}  # an array that occurs several times is stored once

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := keys.setdefault(id(value), f"array{len(arrays)}")] = value
            return {"array": key}
        if is_dataclass(value):
            return {
                "class": type(value).__name__,
                "fields": {f.name: encode(getattr(value, f.name)) for f in fields(value)},
            }
        if isinstance(value, dict):
            return {"items": {key: encode(item) for key, item in value.items()}}
        if isinstance(value, tuple | list):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    index = json.dumps({"format_version": FORMAT_VERSION, "content": encode(content)})
    with replacing(path) as draft, draft.open("wb") as file:  # given a name, NumPy would add its own suffix
        np.savez(file, index=np.frombuffer(index.encode(), dtype=np.uint8), **arrays)


def read_archive(path: Path, raw: bytes | None = None) -> Any:
    """The content of the file, or of these bytes of it."""

    @cache
    def array(key: str) -> Any:
        return archive[key]

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return array(value["array"])
        if "items" in value:
            return {key: decode(item) for key, item in value["items"].items()}
        return _CLASSES[value["class"]](**{key: decode(item) for key, item in value["fields"].items()})

    try:
        with path.open("rb") if raw is None else io.BytesIO(raw) as file, np.load(file, allow_pickle=False) as archive:
            index = json.loads(archive["index"].tobytes())
            if (version := index["format_version"]) <= FORMAT_VERSION:
                return decode(index["content"])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'the file is damaged'}") from None
    except MemoryError:
        raise InputError(f"{path} declares more than fits in memory; is it damaged?") from None
    except Exception:  # NumPy passes on whatever its zip and header parsers raise
        raise damaged(path) from None
    raise too_new(path, version)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a stored result, of this or any earlier format version.

    Args:
        path: The result's folder, or its result.npz.

    Raises:
        InputError: If the file is missing, damaged or from a newer version.
    """
    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    return _as_result(read_archive(file), file)


def load_input(path: Path) -> Result:
    """A stored result as an input of a job, which remembers it even if its folder is then moved or overwritten."""
    file = path if path.suffix == ".npz" and not path.is_dir() else path / RESULT_FILE
    return _as_result(read_archive(file, read_bytes(file)), file)


def _as_result(result: object, file: Path) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"{file} holds no result")
    return result
