# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# pip would compile to bytecode on one core, and each package's own tests too. As in pip, a file that is for
# another Python is no error.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true

# What each supported PyTorch pins, from 2.9.1 on, and the newest.
TRITONS ?= 3.5.1 3.6.0 3.7.0 3.7.1 3.8.0 3.9.0
KERNEL_TESTS := tests/linalg/test_triton.py tests/device/test_*_kernels.py \
	$(addprefix tests/device/test_,$(addsuffix .py,ptx compiled first_use whole_calls))

.PHONY: demo test tritons lint docs bench peers

demo: .venv/.base
	$(BIN)/python -m bench.demo

test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The compiled kernels under each Triton, which goes in a folder of its own and leaves the installed one alone.
tritons: $(addprefix triton-,$(TRITONS))

triton-%: .venv/.test
	test -d .venv/tritons/$* || $(INSTALL) --no-deps --target .venv/tritons/$* triton==$*
	PYTHONPATH=.venv/tritons/$* OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 $(KERNEL_TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A broken link or anchor, a page that the contents lack, or a name that does not exist is an error.
docs: .venv/.test
	$(BIN)/mkdocs build --config-file .mkdocs.yml

bench: .venv/.base
	$(BIN)/python -m bench

# PGMax needs an older NumPy, and so an environment of its own.
peers: .venv/.base
	$(INSTALL) --editable ".[peers,plot]"
	$(COMPILE)
	$(PYTHON) -m venv .venv-pgmax
	.venv-pgmax/bin/python -m pip install --quiet jax==0.4.30 jaxlib==0.4.30 numpy==1.26.4 scipy==1.13.1 numba==0.60.0
	.venv-pgmax/bin/python -m pip install --quiet --no-deps pgmax==0.6.1

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	$(COMPILE)
	touch $@

.venv/.test: .venv/.base
	$(INSTALL) --editable ".[test,docs]"
	$(COMPILE)
	touch $@
