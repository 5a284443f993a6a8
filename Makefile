# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard sklearn_triplespin/_native/*pp)

.PHONY: demo test lint doc bench clean

demo: .venv/package .venv/extra-examples
	$(BIN)/python examples/plot_demo.py --save build/demo.png

test: .venv/package .venv/extra-dask .venv/extra-test .venv/extra-ffht
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: .venv/package .venv/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: .venv/package .venv/extra-dask .venv/extra-doc
	$(BIN)/sphinx-build -W --keep-going -q doc build/html

# make bench ARGS="--data DIR NAME ..."
bench: .venv/package .venv/extra-bench .venv/extra-ffht
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist doc/auto_examples doc/generated *.egg-info
	rm -f sklearn_triplespin/_native/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/package: pyproject.toml setup.py $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

# An extra's packages alone, which spares compiling the kernels again.
REQUIREMENTS := import sys, tomllib; \
	extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
	print(*extras[sys.argv[1]], sep="\n")

# fht-cpu has no wheel for some platforms; what needs it is then skipped.
.venv/extra-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c '$(REQUIREMENTS)' $* > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt || test $* = ffht
	@touch $@
