"""The largest input that is taken, and whether a job fits in memory. docs/reference/limits.md lists the figures."""

import os
import re
import sys
from contextlib import suppress
from math import inf
from pathlib import Path

from backsolve.errors import InputError

FILE_BYTES = 2**30
ELECTRODES = 20_000
COORDINATE = 1e9
CELLS = 50_000_000


def require_cells(cells: int, advice: str) -> None:
    """Raise InputError, with the advice, if a mesh would have more than CELLS cells."""
    if cells > CELLS:
        raise InputError(f"the mesh would have {cells:,} cells, and the limit is {CELLS:,}; {advice}")


def require_memory(needed: float, what: str, advice: str, least: bool = False) -> None:
    """Refuse now what would be killed later. `needed` is the further bytes at the peak, or the `least` they can be."""
    if needed > (free := free_memory()):
        sizes = f"needs {'over' if least else 'about'} {needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free"
        raise InputError(f"{what} {sizes}; {advice}. To try all the same, set BACKSOLVE_MEMORY to more gigabytes")


def free_memory() -> float:
    """BACKSOLVE_MEMORY, in gigabytes; else the least that the machine, a container and `ulimit -v` leave."""
    if text := os.environ.get("BACKSOLVE_MEMORY"):
        with suppress(ValueError):
            if float(text) > 0.0:
                return 1e9 * float(text)
        raise InputError(f"BACKSOLVE_MEMORY must be a positive number of gigabytes, not {text!r}")
    if sys.platform == "win32":
        import ctypes

        # A MEMORYSTATUSEX begins with its size in bytes, and then has the total and the available physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        return float(status[2]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else inf
    free = 1024 * _read_number("/proc/meminfo", r"MemAvailable:\s+(\d+)", inf)
    with suppress(AttributeError, ValueError, OSError):
        free = min(free, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    mapped, resident = (
        1024 * _read_number("/proc/self/status", rf"{name}:\s+(\d+)", 0.0) for name in ("VmSize", "VmRSS")
    )
    container = min(_read_number(path, r"(\d+)", inf) for path in _container_limits())
    address_space = _read_number("/proc/self/limits", r"Max address space\s+(\d+)", inf)
    return max(min(free, container - resident, address_space - mapped), 0.0)


def _container_limits() -> list[str]:
    """The files in which a batch system or container limits the memory of this control group or one above it."""
    paths = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
    with suppress(OSError, ValueError):
        for cgroup in re.findall(r"(?m)^0::(/.+)$", Path("/proc/self/cgroup").read_text()):
            paths += [f"/sys/fs/cgroup{group}/memory.max" for group in (cgroup, *Path(cgroup).parents)]
    return paths


def _read_number(path: str, pattern: str, default: float) -> float:
    with suppress(OSError, ValueError):
        if found := re.search(pattern, Path(path).read_text()):
            return float(found[1])
    return default
