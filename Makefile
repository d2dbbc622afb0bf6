# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
RUN := .venv/run.stamp
DEV := .venv/dev.stamp
OLDEST := .tools/oldest-dask
READER := build/reader
# Tests run one to a core, so BLAS must not start threads of its own.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# A program that is not on the PATH is installed under .tools/ by micromamba, and run through it.
TOOLS := .tools
QUARTO := $(if $(shell command -v quarto),,$(TOOLS)/quarto)
ACTIONLINT := $(if $(shell command -v actionlint),,$(TOOLS)/actionlint)
with = $(if $(1),micromamba run --prefix $(abspath $(1)))
WITH_QUARTO := PYTHONPATH=$(CURDIR) $(call with,$(QUARTO))

.PHONY: demo test test-oldest-dask lab export check-export lint lint-workflows docs pdf readme check-readme test-site test-downloads

demo: $(RUN)
	$(BIN)/python -m bmcov demo

# make test SEED=7 runs the tests in the random order of that seed.
SHUFFLE := $(if $(SEED),--random-order-bucket global --random-order-seed $(SEED))

test: $(DEV)
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses auto --dist worksteal --ignore tests/site $(SHUFFLE)

# In an environment of its own, with the lowest version that settings.ini allows.
test-oldest-dask: $(OLDEST)/stamp
	$(ONE_THREAD) $(OLDEST)/bin/python -m pytest tests/test_cluster.py tests/test_large.py

lab: $(DEV)
	$(BIN)/jupyter lab nbs

# The exporter leaves the modules of deleted notebooks behind, so start from none.
export: $(DEV)
	find bmcov -name '*.py' -delete
	$(BIN)/nbdev-export
	cp nbs/book.mplstyle bmcov/

check-export: $(DEV)
	@copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -RL nbs pyproject.toml settings.ini "$$copy" && (cd "$$copy" && $(BIN)/nbdev-export) && \
	cp nbs/book.mplstyle "$$copy/bmcov" && \
	diff -r -x __pycache__ -x py.typed -x measurements bmcov "$$copy/bmcov" || \
	{ echo "bmcov/ does not match the notebooks: run make export"; exit 1; }

# ONLY limits these to some pages, files or parts: make results ONLY="04_rows gaps_cost".
.PHONY: results fresh-results check-results
RESULTS := set -f; $(ONE_THREAD) $(BIN)/python -m tools.results

results: $(DEV)
	$(RESULTS) make $(ONLY)

fresh-results: $(DEV)
	$(RESULTS) remake $(ONLY)

check-results: $(DEV)
	$(RESULTS) check $(ONLY)

lint: $(DEV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

lint-workflows: $(ACTIONLINT)
	$(call with,$(ACTIONLINT)) actionlint

# nbdev would keep the pages that it staged before, and with them old docstrings.
pdf: $(QUARTO) $(DEV)
	rm -rf _proc
	$(WITH_QUARTO) $(BIN)/nbdev-proc-nbs
	$(WITH_QUARTO) $(BIN)/python -m tools.site.pdf

# With more workers than one, Quarto sets the whole project up again for every page.
docs: pdf
	$(WITH_QUARTO) $(BIN)/nbdev-docs --n-workers 1
	cp build/bmcov.pdf _docs/
	rm -rf build/sdist && $(BIN)/python -m build --quiet --sdist --no-isolation --outdir build/sdist
	cp build/sdist/*.tar.gz _docs/bmcov.tar.gz
	$(BIN)/python -m tools.site.finish

readme: $(QUARTO) $(DEV)
	rm -rf _proc index_files
	$(WITH_QUARTO) $(BIN)/nbdev-readme

check-readme: $(QUARTO) $(DEV)
	@copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -RL nbs pyproject.toml "$$copy" && (cd "$$copy" && $(WITH_QUARTO) $(BIN)/nbdev-readme) && \
	diff README.md "$$copy/README.md" && diff -r index_files "$$copy/index_files" || \
	{ echo "README.md does not match nbs/index.ipynb: run make readme"; exit 1; }

test-site: docs
	$(WITH_QUARTO) $(BIN)/python -m pytest tests/site --ignore tests/site/test_downloads.py

# Installs what the pages tell a reader to, from the site's own archive, the smaller set first.
test-downloads: docs
	rm -rf $(READER) && $(PYTHON) -m venv $(READER)
	for extras in notebooks notebooks,clients; do \
	  $(READER)/bin/python -m pip install --quiet --constraint constraints.txt "_docs/bmcov.tar.gz[$$extras]" && \
	  $(ONE_THREAD) READER=$(abspath $(READER)) READER_EXTRAS=$$extras \
	  $(BIN)/python -m pytest --numprocesses auto tests/site/test_downloads.py || exit 1; \
	done

$(TOOLS)/quarto: PACKAGE := quarto=1.9
$(TOOLS)/quarto: SOURCE := https://quarto.org/docs/get-started/
$(TOOLS)/actionlint: PACKAGE := actionlint
$(TOOLS)/actionlint: SOURCE := https://github.com/rhysd/actionlint
$(TOOLS)/quarto $(TOOLS)/actionlint:
	$(if $(shell command -v micromamba),,$(error Install $(@F) from $(SOURCE), or micromamba to have it installed for you))
	micromamba create --yes --quiet --prefix $(abspath $@) --channel conda-forge $(PACKAGE) || { rm -rf $@; exit 1; }

$(OLDEST)/stamp: settings.ini constraints.txt
	$(PYTHON) -m venv --clear $(OLDEST)
	grep -Ev '^(dask|distributed)==' constraints.txt > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/constraints.txt --editable . \
		pytest hypothesis "$$(sed -n 's/^dask_requirements = \(.*\)>=/\1==/p' settings.ini)"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(RUN): settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(DEV): settings.ini constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev,dask]'
	touch $@ $(RUN)
