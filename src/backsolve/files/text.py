"""Text files as people save them: the one place that decodes, splits lines and reads numbers."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from backsolve.errors import InputError
from backsolve.files.inputs import read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path) -> str:
    """The file's text with plain line ends. What is not Unicode is read as Windows-1252."""
    return decode(path, read_bytes(path))


def decode(path: Path, raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    head = raw[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def numbered(text: str) -> Iterator[tuple[int, str]]:
    """The lines, counted from 1, without a copy of them all."""
    start, line = 0, 1
    while start < len(text):
        end = text.find("\n", start + 65536)
        lines = text[start : end if end >= 0 else len(text)].split("\n")
        yield from enumerate(lines, line)
        start, line = end + 1 if end >= 0 else len(text), line + len(lines)


def number(word: str) -> float:
    """Also with a Fortran exponent, a decimal comma or a typographic minus. Raises ValueError."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        return float(word.lower().replace("d", "e").replace(",", ".").replace("−", "-"))


def is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return not word.endswith(",")


def fault(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")
