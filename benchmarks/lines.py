"""Real 2D surveys beside pyGIMLi, as whole processes: python -m benchmarks.lines"""

import compileall
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import backsolve
from benchmarks.common import Measured, field_data, measure, peer, print_table

FILES = [
    "bedrock.dat",
    "lake.ohm",
    "schilthorn.data",
    *(f"mulda/MuldaA-2008-{date}.data" for date in ("05-09", "08-05", "12-02")),
    "alert/00.dat",
]


def main() -> None:
    compileall.compile_dir(Path(backsolve.__file__).parent, quiet=1)  # as pip does, and did for the peer
    folder, gimli, ratios = field_data() / "ert" / "unified", peer("gimli_line.py"), []
    with tempfile.TemporaryDirectory() as scratch:

        def ours(name: str) -> Measured:
            command = [sys.executable, "-m", "backsolve", "invert", folder / name, "-o", scratch]
            return measure([*command, "--no-report", "--overwrite"], BACKSOLVE_CACHE=scratch)

        def rows() -> Iterator[list[object]]:
            for name in FILES:
                mine = sorted((ours(name) for _ in range(3)), key=lambda run: run.seconds)[1]
                summary = json.loads((Path(scratch) / "summary.json").read_text())
                other = measure([*gimli, folder / name], BERT_NUM_THREADS=str(os.cpu_count()))
                found = json.loads(other.output.splitlines()[-1])
                ratios.append(other.seconds / mine.seconds)
                yield [
                    name,
                    ratios[-1],
                    f"{mine.seconds:.2f} / {other.seconds:.1f}",
                    f"{mine.megabytes:.0f} / {other.megabytes:.0f}",
                    f"{summary['n_parameters']} / {found['cells']}",
                    f"{summary['chi2']:.2f} / {found['chi2']:.2f}",
                ]

        compiling = ours(FILES[0]).seconds - ours(FILES[0]).seconds
        print_table("backsolve / pyGIMLi", ["file", "times faster", "seconds", "MB", "cells", "chi2"], rows())
    print(f"\nGeometric mean: {geometric_mean(ratios):.1f} times faster. First-run compilation: {compiling:.1f} s.")


if __name__ == "__main__":
    main()
