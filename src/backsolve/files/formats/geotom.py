"""GeoTom's export (.wen and the like): RES2DINV's layout, with comments from // and further values after a ;."""

import re
from dataclasses import replace

from backsolve.files.formats import res2dinv
from backsolve.files.formats.parsed import Parsed
from backsolve.files.formats.source import Source

_COMMENT = re.compile(r"(?m)^[ \t]*//.*")
_FURTHER = re.compile(r"(?m)^((?:[ \t]*[-+.,\deE]++){3,}+)[ \t]*;.*")


def _plain(source: Source) -> Source:
    return replace(source, text=_FURTHER.sub(r"\1", _COMMENT.sub("", source.text)))


def recognizes(source: Source) -> bool:
    return _COMMENT.search(source.text, 0, 2000) is not None and res2dinv.recognizes(_plain(source))


def read(source: Source) -> Parsed:
    parsed = res2dinv.read(_plain(source))
    if _FURTHER.search(source.text):
        return parsed.noting("The values after the semicolon in each row are not used.")
    return parsed
