# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
RUN := .venv/run.stamp
DEV := .venv/dev.stamp
# Tests run one to a core, so BLAS must not start threads of its own.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lab export check-export lint docs readme check-readme test-site

demo: $(RUN)
	$(BIN)/python -m bmcov demo

test: $(DEV)
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses auto --dist worksteal --ignore tests/site

lab: $(DEV)
	$(BIN)/jupyter lab nbs

# The exporter leaves the modules of deleted notebooks behind, so start from none.
export: $(DEV)
	find bmcov -name '*.py' -delete
	$(BIN)/nbdev-export

check-export: $(DEV)
	@copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -RL nbs pyproject.toml settings.ini "$$copy" && (cd "$$copy" && $(BIN)/nbdev-export) && \
	diff -r -x __pycache__ -x py.typed bmcov "$$copy/bmcov" || \
	{ echo "bmcov/ does not match the notebooks: run make export"; exit 1; }

lint: $(DEV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(DEV)
	$(BIN)/python -m tools.site

readme: $(DEV)
	$(BIN)/python -m tools.site readme

check-readme: $(DEV)
	$(BIN)/python -m tools.site readme --check

test-site: docs
	$(BIN)/python -m pytest tests/site

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(RUN): settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(DEV): settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev,dask]'
	touch $@ $(RUN)
