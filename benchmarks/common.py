"""What the benchmarks share: the public data, the peers, whole processes and tables."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent


def field_data() -> Path:
    folder = Path(os.environ.get("BACKSOLVE_FIELD_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        print(f"Skipped: no public data in {folder}; set BACKSOLVE_FIELD_DATA.")
        sys.exit(0)
    return folder


def peer(script: str) -> list[str]:
    """The command that runs a script of benchmarks/peers in the peers' environment."""
    python = Path(os.environ.get("BACKSOLVE_PEERS", ROOT / ".venv-peers" / "bin" / "python"))
    if not python.exists():
        sys.exit("The peers are not installed: run `make peers`, or set BACKSOLVE_PEERS to their Python.")
    return [str(python), str(ROOT / "benchmarks" / "peers" / script)]


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    output: str


def measure(command: Sequence[object], **environment: str) -> Measured:
    """Wall time and peak memory of a whole process."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode not in (0, 3):
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        return Measured(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), output.read())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row as soon as it is there."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
