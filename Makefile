# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard sklearn_triplespin/_backend/src/*pp)
SANITIZE := g++ -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZED_TESTS := tests/_backend tests/_structured tests/common/test_robustness.py \
	tests/common/test_saved.py tests/test_hashing.py tests/test_neighbors.py \
	tests/_neighbors tests/_glm/test_proximal.py tests/test_linear_model.py -k "not (ffht or numpy- or memory or another_process)"
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-all lint doc bench sweep wheels emulated sanitize compilers installs oldest newest clean

demo: .venv/package .venv/extra-examples
	$(BIN)/python examples/plot_demo.py --save build/demo.png
	$(BIN)/python examples/plot_regression.py --save build/regression.png

test: .venv/package .venv/extra-dask .venv/extra-onnx .venv/extra-test .venv/extra-ffht
	$(BIN)/python $(PYTEST) $(ARGS)

# Every combination of the tests' parameters, of which `make test` takes a sample.
test-all:
	$(MAKE) test ARGS="--all-combinations $(ARGS)"

lint: .venv/package .venv/extra-onnx .venv/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: .venv/package .venv/extra-dask .venv/extra-onnx .venv/extra-doc
	$(BIN)/sphinx-build -W --keep-going -q doc build/html

# make bench ARGS="--data DIR NAME ..."
bench: .venv/package .venv/extra-onnx .venv/extra-bench .venv/extra-ffht
	$(BIN)/python -m benchmarks $(ARGS)

# make sweep ARGS="--data DIR PATTERN ..."
sweep: .venv/package
	$(BIN)/python -m benchmarks.sweep $(ARGS)

# On a copy, so that the checkout keeps its ordinary build.
sanitize: .venv/package .venv/extra-test
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r sklearn_triplespin tests benchmarks setup.cfg build/sanitize
	cd build/sanitize/sklearn_triplespin/_backend/src && rm -f ../*.so && \
	ls *.cpp | xargs -P2 -n1 $(SANITIZE) -c -fPIC -std=c++17 -O1 -g1 -ffp-contract=fast \
		-I"$$($(abspath $(BIN))/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" && \
	$(SANITIZE) -shared *.o -o ../_kernels.abi3.so
	cd build/sanitize && TRIPLESPIN_REQUIRE_NATIVE=1 ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	$(abspath $(BIN))/python -m pytest -q -n 2 $(SANITIZED_TESTS)

# make wheels ARGS="linux-x86_64 ..." builds only those.
wheels: .venv/extra-wheels
	$(BIN)/python -m build_tools.wheels $(ARGS)

# Tests the wheels in dist/ for Windows and aarch64. ARGS goes to pytest.
emulated: .venv/extra-wheels
	PYTHON=$(abspath $(BIN))/python .ci/emulated windows $(ARGS)
	PYTHON=$(abspath $(BIN))/python .ci/emulated aarch64 $(ARGS)

compilers: .venv/extra-wheels
	PYTHON=$(abspath $(BIN))/python .ci/compilers

installs:
	PYTHON=$(PYTHON) .ci/installs

oldest:
	rm -rf build/oldest && $(PYTHON) -m venv build/oldest
	build/oldest/bin/python -m pip install -q -c .ci/oldest.txt -e ".[test,dask,onnx]"
	build/oldest/bin/python $(PYTEST) $(ARGS)

# make newest PYTHON=python3.13. Without the extra onnx, which holds scikit-learn back.
newest:
	rm -rf build/newest && $(PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install -q -e ".[test,dask]"
	build/newest/bin/python $(PYTEST) $(ARGS)

clean:
	rm -rf .venv build dist doc/auto_examples doc/generated *.egg-info
	rm -f sklearn_triplespin/_backend/*.so sklearn_triplespin/_backend/*.pyd

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/package: pyproject.toml setup.py $(wildcard build_tools/*.py) $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

# An extra's packages alone, which spares compiling the routines again.
REQUIREMENTS := import sys, tomllib; \
	extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
	print(*extras[sys.argv[1]], sep="\n")

# fht-cpu has no wheel for some platforms; what needs it is then skipped.
.venv/extra-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c '$(REQUIREMENTS)' $* > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt || test $* = ffht
	@touch $@
