"""These tests need MPI, and fail without it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def mpiexec(tmp_path_factory):
    """mpiexec(ranks, *arguments of python, cwd=..., check=True, timeout=600, **environment) → the finished process.

    With wait=False it gives the running one. `benchmarks` can be imported there. A hang is a failure.
    """
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if launcher is None:
        pytest.fail("there is no mpiexec; `make test-mpi` installs one")
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    started = []

    def run(ranks, *arguments, cwd=None, check=True, wait=True, timeout=600, **environment):
        process = subprocess.Popen(
            [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)],
            cwd=cwd or tmp_path_factory.mktemp("ranks"),
            env=os.environ
            | {"PYTHONPATH": path, "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
            | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        started.append(process)
        if not wait:
            return process
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()
            pytest.fail(f"{ranks} ranks hang: {process.communicate(timeout=30)}")
        assert not (check and process.returncode), output + errors
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    yield run
    for process in started:
        process.terminate()
