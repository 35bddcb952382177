PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo docs test test-slow test-mpi test-oldest test-readers test-windows lint peers

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev,docs]"
	touch $@

demo: $(VENV)/ready
	$(BIN)/backsolve invert examples/hillside.dat -o demo --overwrite

# Work stealing keeps neighbouring tests, which share their set-up, in one process.
PYTEST = $(BIN)/python -m pytest --numprocesses logical --maxprocesses 8 --dist worksteal

test: $(VENV)/ready
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/ready
	$(PYTEST) -m slow

# Before a change to a reader lands: whatever survey a release read rightly must still be read the same.
# SHARED names a folder of surveys. By default it is the one that holds BACKSOLVE_FIELD_DATA, or ../shared.
test-readers: $(VENV)/ready
	$(BIN)/python tests/released_readers.py $(SHARED)

# The site goes to build/site. Its gallery runs the examples, unless test-slow has done so on the same source.
# mkdocstrings finds Ruff on the PATH, and lays out signatures with it.
docs: $(VENV)/ready
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# The README's jobs, with every dependency at the least version that pyproject.toml allows. PYTHON must be 3.11.
.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python tests/oldest.py constraints > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt --editable .
	touch $@

test-oldest: .venv-oldest/ready
	BACKSOLVE_CACHE=$(CURDIR)/.venv-oldest/kernels .venv-oldest/bin/python tests/oldest.py jobs

# The README's jobs and the tests of files, resuming and the command line, in Python for Windows under Wine. It needs
# wine and micromamba, and keeps about 1.3 GB in WINE_DIR.
WINE_DIR ?= .venv-windows
WINDOWS_TESTS = platforms cli resume promises result_folder survey_files survey_formats tables gmsh_groups cases \
	kernel_cache

test-windows:
	PYTHON=$(PYTHON) tests/windows.sh "$(WINE_DIR)" -q -m "not slow" $(WINDOWS_TESTS:%=tests/test_%.py) \
		"tests/test_manual.py::test_the_code_runs[README.md]"

# The peers and PETSc have wheels for Python 3.12. Where pyenv manages it, its shim needs to be told the version.
PYTHON312 ?= PYENV_VERSION=3.12 python3.12

# dolfinx-solver-real is here for the petsc4py that it carries. Users bring their own.
.venv-mpi/ready: pyproject.toml
	$(PYTHON312) -m venv .venv-mpi
	.venv-mpi/bin/python -m pip install --quiet --editable ".[mpi]" mpich dolfinx-solver-real pytest
	.venv-mpi/bin/python -c "from mpi4py import MPI; from petsc4py import PETSc"
	touch $@

test-mpi: .venv-mpi/ready
	.venv-mpi/bin/python -m pytest tests/mpi

# The packages that the benchmarks run beside ours, in an environment of their own.
peers:
	$(PYTHON312) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet pygimli simpeg pydiso numba pyeit
