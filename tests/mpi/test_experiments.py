"""Ranks that share the experiments find what one process finds."""

import os
import pickle
from functools import cache

import numpy as np
import pytest
import shared_problems


@pytest.fixture(scope="module")
def found(mpiexec, tmp_path_factory):
    @cache
    def on(ranks):
        folder = tmp_path_factory.mktemp("found")
        mpiexec(ranks, shared_problems.__file__, cwd=folder, BACKSOLVE_THREADS="")
        return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]

    return on


@pytest.mark.parametrize("name", shared_problems.PROBLEMS)
@pytest.mark.parametrize("ranks", [2, 4])
def test_derivatives_are_those_of_one_process(found, ranks, name):
    serial, first, *others = (each["derivatives"][name] for each in found(1) + found(ranks))
    assert first.keys() == serial.keys()
    for what, expected in serial.items():
        error = np.abs(first[what] - expected).max() / np.abs(expected).max()
        assert error < (1e-4 if "single" in what else 1e-9), what
        assert all(np.array_equal(other[what], first[what]) for other in others), what


@pytest.mark.parametrize("key", shared_problems.SOLVES, ids=" by ".join)
@pytest.mark.parametrize("ranks", [2, 4])
def test_results_are_those_of_one_process(found, ranks, key):
    serial, first, *others = (each["results"][key] for each in found(1) + found(ranks))
    assert serial.success and serial.iterations > 0
    assert (first.status, first.iterations) == (serial.status, serial.iterations)
    np.testing.assert_allclose(first.parameter, serial.parameter, rtol=1e-3, atol=1e-8)
    assert first.chi2 == pytest.approx(serial.chi2, rel=1e-3)
    assert all(np.array_equal(other.parameter, first.parameter) for other in others)


@pytest.mark.parametrize("name", ["steady", "transient", "box", "line"])
def test_the_work_is_shared_out(found, name):
    whole = found(1)[0]["columns"][name]
    assert 0 < max(each["columns"][name] for each in found(2)) <= 0.7 * whole
    assert 0 < max(each["columns"][name] for each in found(4)) <= 0.5 * whole


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_derivatives_can_be_checked(found, ranks):
    assert all(each["verdict"] for each in found(ranks))


@pytest.mark.parametrize("ranks", [2, 4])
def test_ranks_share_the_cores(found, ranks):
    assert 1 <= max(each["threads"] for each in found(ranks)) <= max(len(os.sched_getaffinity(0)) // ranks, 1)
