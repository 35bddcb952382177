"""What differs on Windows and macOS. Each test runs on any system, and `make test-windows` runs them under Wine."""

import errno
import io
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from survey_texts import TEXTS
from test_resume import assert_same, call, fill_disk

import backsolve as bs
from backsolve.cli import shell
from backsolve.cli.terminal import say
from backsolve.files.lock import alone
from backsolve.files.store import read_archive, write_archive
from backsolve.limits import free_memory
from backsolve.linalg.amg import pyamg_cycles
from backsolve.linalg.amg.greedy_aggregates import greedy_aggregates


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_command_that_example_prints_runs_in_the_shell(command):
    printed = command("example", "aquifer", "-o", "R&D (it's new)").stdout.removeprefix("Now run: ").strip()
    path = {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(f"{printed} --no-report", shell=True, env=os.environ | path, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert bs.load("R&D (it's new)/out").success


def test_windows_gets_double_quotes_and_only_where_needed(monkeypatch):
    monkeypatch.setattr(shell, "WINDOWS", True)
    assert shell.command_line("run", r"a\b.toml", "-o", "my out", "a&b") == r'backsolve run a\b.toml -o "my out" "a&b"'


def test_a_pipe_gets_every_letter_of_a_name(command):
    assert "Łódź-Ω.dat: No such file" in command("info", "Łódź-Ω.dat").stderr


def test_wildcards_are_sorted(monkeypatch):
    for name in ("day2.ohm", "Day3.ohm", "day1.ohm", "a[1].dat", "a1.dat", "b1.dat"):
        Path(name).touch()
    monkeypatch.setattr(shell, "WINDOWS", True)
    monkeypatch.setattr(shell.glob, "_listdir", lambda *_: sorted(os.listdir(), reverse=True))
    monkeypatch.setattr(sys, "argv", ["backsolve", "*.ohm", "a[1].dat", "b[12].dat", "none*", "--error", "3%"])
    assert shell.arguments() == ["day1.ohm", "day2.ohm", "Day3.ohm", "a[1].dat", "b1.dat", "none*", "--error", "3%"]


def test_the_command_line_takes_its_words_from_there(monkeypatch, capsys):
    from backsolve.cli import app, followers

    Path("a.txt").write_text(TEXTS["syscal"])
    monkeypatch.setattr(shell, "WINDOWS", True)
    monkeypatch.setattr(sys, "argv", ["backsolve", "info", "a*.txt"])
    monkeypatch.setattr(followers.ranks, "run_alone", lambda: None)
    with pytest.raises(SystemExit, match="0"):
        followers.run(app, solving=False)
    assert "electrodes" in capsys.readouterr().out


def test_a_run_outlives_the_reader_of_its_output():
    Path("a.txt").write_text(TEXTS["syscal"])
    job = [sys.executable, "-m", "backsolve", "invert", "a.txt", "--no-report", "--error", "1%", "-o", "out"]
    with subprocess.Popen(job, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert process.returncode == 0 and bs.load("out").success


def test_only_the_error_of_a_closed_pipe_is_passed_over():
    class Failing(io.FileIO):
        encoding = "utf-8"

        def write(self, text):
            raise OSError(self.number, os.strerror(self.number))

    with Failing("log", "w") as stream:
        stream.number = errno.EINVAL
        say("text", stream)
        stream.number = errno.ENOSPC
        with pytest.raises(OSError, match="space"):
            say("text", stream)


@pytest.mark.parametrize(
    ("directory", "case", "table", "names"),
    [
        (r"C:\Jo\site", r"in\case.toml", "o.csv", [r"C:\Jo\site\in\case.toml", r"C:\Jo\site\in\o.csv"]),
        (r"C:\Jo\site", r"..\case.toml", r"data\o.csv", [r"C:\Jo\case.toml", r"C:\Jo\data\o.csv"]),
        (r"C:\Jo", r"D:\case.toml", r"E:\data\o.csv", [r"D:\case.toml", r"E:\data\o.csv"]),
        (r"\\nas\site\a", "case.toml", "../o.csv", [r"\\nas\site\a\case.toml", r"\\nas\site\o.csv"]),
        ("/home/jo", "in/case.toml", "../o.csv", ["/home/jo/in/case.toml", "/home/jo/o.csv"]),
        ("/home/jo", "/srv/case.toml", "/data/o.csv", ["/srv/case.toml", "/data/o.csv"]),
    ],
)
def test_a_folder_from_another_system_resumes(monkeypatch, directory, case, table, names):
    """The checkpoint gets the names that the other system would have stored."""
    text = (
        '[mesh]\ncells = [6, 6]\n[unknowns.m]\n[equation]\nflux = "exp(m) * grad_u"\nsource = 1\ndirichlet = 0\n'
        "[observations]\nfile = '{}'\n[regularizer]\nkind = 'h1'\n"
    )
    rows = "x,y,value,sd\n0.3,0.3,0.05,0.001\n0.7,0.6,0.03,0.001\n0.5,0.5,0.05,0.001\n"
    Path("case.toml").write_text(text.format("o.csv"))
    Path("o.csv").write_text(rows)
    call("run", "case.toml", "-o", "whole", "--no-report")
    with monkeypatch.context() as patch, pytest.raises(bs.InputError, match="No space"):
        fill_disk(patch, 6)
        call("run", "case.toml", "-o", "cut", "--no-report")
    Path("case.toml").unlink()
    Path("o.csv").unlink()
    state = read_archive(path := Path("cut/checkpoint/state.npz"))
    state["job"] |= {"directory": directory, "arguments": [case, "-o", "cut", "--no-report"]}
    write_archive(path, state)
    contents = (np.frombuffer(each.encode(), np.uint8) for each in (text.format(table), rows))
    write_archive(next(path.parent.glob("*-inputs.npz")), dict(zip(names, contents, strict=True)))
    call("resume", "cut")
    assert_same(bs.load("cut"), bs.load("whole"))
    call("resume", "cut", "--weight", "3", "-o", "other")
    assert bs.load("other").weight == 3


def test_a_second_run_is_kept_out_of_a_folder(command):
    Path("a.txt").write_text(TEXTS["syscal"])
    job = "invert", "a.txt", "--no-report", "--error", "1%", "-o", "out"
    with alone(Path("out")):
        assert "another backsolve is at work" in command(*job).stderr
    assert command(*job).returncode == 0


def test_the_free_memory_is_known(monkeypatch):
    monkeypatch.delenv("BACKSOLVE_MEMORY", raising=False)
    assert 1e7 < free_memory() < 1e14


SAMPLING = """
import os, time, numpy as np, backsolve as bs
from backsolve.workflows import sampling

def simulator(m, parent=os.getpid()):
    if os.getpid() != parent:
        print("worker", os.environ["VECLIB_MAXIMUM_THREADS"], flush=True)
        time.sleep(HANG)
    return np.array([m, 2 * m])

sampling._WORTH_PROCESSES = 0.0
problem = bs.Problem(bs.Simulator(simulator, 1.0), bs.Observations(None, [1.0, 2.1], 0.1))
print("draws", len(bs.sample(problem, bs.solve(problem), 800, chains=2)["m"]), flush=True)
"""


def sampling(hang):
    job = [sys.executable, "-c", SAMPLING.replace("HANG", str(hang))]
    return subprocess.Popen(job, stdout=subprocess.PIPE, text=True, env=os.environ | {"BACKSOLVE_THREADS": "2"})


def test_sampling_runs_in_processes_with_one_blas_thread():
    lines = sampling(0).communicate(timeout=300)[0].splitlines()
    assert "worker 1" in lines and lines[-1] == "draws 800"


def test_the_workers_of_sampling_end_with_their_parent():
    """The workers share the parent's output, which therefore ends only when they all have."""
    with sampling(200) as process:
        assert process.stdout.readline() == "worker 1\n"
        process.kill()
        assert "draws" not in process.communicate(timeout=100)[0]


def laplacian(size):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return sparse.csr_array(sparse.kronsum(line, line))


@pytest.mark.parametrize("broken", [False, True])
def test_a_breakdown_is_told_by_the_levels_and_not_by_the_flags(monkeypatch, broken):
    import pyamg

    def flagging(matrix, set_up=pyamg.rootnode_solver):
        hierarchy = set_up(matrix)
        nan = (np.zeros(1) / np.zeros(1))[0]
        hierarchy.levels[-1].A.data *= nan if broken else 1.0
        return hierarchy

    monkeypatch.setattr(pyamg, "rootnode_solver", flagging)
    matrix, ones = laplacian(12), np.ones(144)
    if broken:
        with pytest.raises(bs.SolveError, match="broke down"):
            pyamg_cycles.root_node(matrix, 1)
    else:
        np.testing.assert_allclose(pyamg_cycles.root_node(matrix, 20)(matrix @ ones), ones, rtol=1e-6)


@pytest.mark.parametrize("density", [0.0, 0.005, 0.05])
def test_our_aggregates_are_those_of_pyamg(density):
    from pyamg.aggregation import standard_aggregation

    links = np.triu(np.random.default_rng(0).random((300, 300)) < density, 1)
    graph = sparse.csr_array(1.0 * (links | links.T))
    aggregates, count = greedy_aggregates(graph)
    theirs = standard_aggregation(graph)[0].toarray()
    np.testing.assert_array_equal(aggregates, np.where(theirs.any(axis=1), theirs.argmax(axis=1), -1))
    assert count == theirs.any(axis=0).sum()


def test_without_pyamg_only_its_subsolves_are_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    model = bs.poisson_source(bs.grid((6, 6)), dirichlet=0.0)
    problem = bs.Problem(model, bs.Observations(None, model.solve(1.0)), bs.L2())
    assert bs.solve(problem, bs.AllAtOnce(bs.AugmentedLagrangian()), weight=1e-4).success
    for kind in ("amg", "multigrid"):
        with pytest.raises(bs.InputError, match="pip install pyamg"):
            bs.solve(problem, bs.AllAtOnce(bs.AugmentedLagrangian(kind)), weight=1e-4)
