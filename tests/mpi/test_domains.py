"""The all-at-once method on PETSc, with the mesh cut among the ranks."""

import json
from pathlib import Path

import numpy as np
import pytest

import backsolve as bs

CASES = Path(__file__).with_name("domain_cases.py")
SOLVE = """
import os, pickle, signal, sys
import backsolve as bs
from benchmarks.cai_problems import Setup

class Keeper:
    def __call__(self, record):
        if record.iteration == int(os.environ.get("DIE_AT", -1)):
            os.kill(os.getpid(), signal.SIGKILL)
    def recall(self):
        return pickle.load(open("kept", "rb")) if os.path.exists("kept") else None
    def keep(self, checkpoint):
        with open("kept", "wb") as file:
            pickle.dump(checkpoint, file)

method = bs.AllAtOnce(bs.PETSc(16), start="data", tolerance=1e-6)
bs.save(bs.solve(Setup(2, 33).problem(), method, weight=1e-6, progress=Keeper()), "out")
"""


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        (1, "cai experiments"),
        (2, "cai gradients discrepancy cells boundary"),
        (4, "cai experiments nonlinear"),
    ],
)
def test_the_pieces_find_the_serial_solution(mpiexec, ranks, names):
    report = json.loads(mpiexec(ranks, CASES, *names.split()).stdout.splitlines()[-1])
    assert list(report) == names.split()
    for name, found in report.items():
        assert found["status"] == ("fitted" if name == "discrepancy" else "converged"), name
        assert found["same_data"] and max(found["parameter"], found["predicted"]) < 1e-3, (name, found)
        assert found["most_gmres"] < 60, name
    assert report["cai"]["parameter"] < 1e-5
    assert report["cai"]["share_of_cells"] < 1.0 / ranks + 0.1


@pytest.fixture(scope="module")
def whole(mpiexec, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    mpiexec(2, "-c", SOLVE, cwd=folder)
    return bs.load(folder / "out")


def test_the_options_database_overrules_our_choices(mpiexec, whole, tmp_path):
    done = mpiexec(
        2, "-c", SOLVE, cwd=tmp_path, PETSC_OPTIONS="-pc_type asm -sub_pc_type lu -ksp_type fgmres -ksp_view"
    )
    assert "type: fgmres" in done.stdout and "type: mg" not in done.stdout
    one_level = bs.load(tmp_path / "out")
    assert one_level.history[2].inner_iterations > whole.history[2].inner_iterations
    np.testing.assert_allclose(one_level.parameter, whole.parameter, rtol=1e-4)


def test_a_killed_run_goes_on_with_other_pieces(mpiexec, whole, tmp_path):
    assert mpiexec(2, "-c", SOLVE, cwd=tmp_path, check=False, DIE_AT="2").returncode
    assert not (tmp_path / "out").exists()
    mpiexec(3, "-c", SOLVE, cwd=tmp_path)
    resumed = bs.load(tmp_path / "out")
    assert resumed.success
    assert resumed.history[2].chi2 == pytest.approx(whole.history[2].chi2, rel=1e-6)
    np.testing.assert_allclose(resumed.parameter, whole.parameter, rtol=1e-4)
