"""The reduced-space methods on a domain that is cut among the ranks, against its factors in one process."""

import json
from pathlib import Path

import pytest

CASES = Path(__file__).with_name("cut_cases.py")


def reports(mpiexec, ranks, *names, **environment):
    lines = mpiexec(ranks, CASES, *names, **environment).stdout.splitlines()
    found = {each["name"]: each for each in (json.loads(line) for line in lines if line.startswith("{"))}
    assert list(found) == [name.partition(":")[0] for name in names if name != "without PETSc"]
    return found


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        (2, ["elasticity", "advection", "jumps on shuffled tetrahedra", "flat boxes", "nonlinear", "experiments"]),
        (3, ["two fields", "mixed degrees", "cells and a number"]),
    ],
)
def test_data_and_derivatives_agree_and_multigrid_converges_as_fast(mpiexec, ranks, names):
    for name, found in reports(mpiexec, ranks, *names).items():
        ours, alone = found["iterations"]
        assert found["error"] < 1e-8 and not found["notes"], (name, found)
        assert 0 < ours <= alone + 3, (name, found)
        assert max(found["rows"], found["cells"]) < 1.0 / ranks + 0.1, (name, found)


def test_an_inversion_finds_the_serial_solution(mpiexec):
    for found in reports(mpiexec, 2, "boxes:DataSpace", "robin:default").values():
        assert found["status"] == "converged" and found["alike"] and found["parameter"] < 1e-3, found


@pytest.mark.parametrize("petsc", [True, False])
def test_where_multigrid_fails_the_equation_is_factored_and_says_so(mpiexec, petsc):
    found = reports(mpiexec, 2, "indefinite", "unstabilized", "refusals", *["without PETSc"] * (not petsc))
    assert found["indefinite"]["error"] < 1e-8 and "was factored" in found["indefinite"]["notes"]
    assert bool(found["indefinite"]["PETSc"]) == petsc
    assert "Péclet number" in found["unstabilized"]["notes"]
    first, second = found["refusals"]["messages"]
    assert first == second and "singular" in first[0] and "is negative" in first[1]


def test_the_options_of_petsc_choose_the_solver(mpiexec):
    options = "-state_ksp_type gmres -state_pc_type bjacobi -state_ksp_gmres_restart 200"
    for found in reports(mpiexec, 2, "advection", "elasticity", PETSC_OPTIONS=options).values():
        assert found["error"] < 1e-7 and found["PETSc"] and found["iterations"][0] == 0, found
    failed = mpiexec(2, CASES, "boxes", check=False, PETSC_OPTIONS=f"{options} -state_ksp_max_it 2")
    assert failed.returncode and "PETSc did not solve the equation" in failed.stderr


def test_each_rank_may_evaluate_a_plain_objective_at_its_own_point(mpiexec):
    first, second = reports(mpiexec, 2, "apart")["apart"]["values"]
    assert 0.0 < second < first  # the source matters less where the coefficient is larger
