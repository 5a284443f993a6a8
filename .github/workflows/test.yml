name: Build and test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  # A failed build of the kernels must fail here, not fall back on the portable path.
  TRIPLESPIN_REQUIRE_NATIVE: "1"

defaults:
  run:
    shell: bash

jobs:
  lint-doc-test:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - run: .ci/run

  wheels:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - run: make wheels
      - uses: actions/upload-artifact@v7
        with: { name: dist, path: dist, if-no-files-found: error }

  test:
    name: ${{ matrix.from }} on ${{ matrix.os }}, Python ${{ matrix.python }}
    needs: wheels
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
        from: [wheel, sdist]
        # One wheel has to serve every Python. The sdist takes the runner's compiler, or Zig.
        python: ["3.11", "3.13"]
        exclude:
          - { from: sdist, python: "3.11" }
    steps:
      - uses: actions/checkout@v7
        with:
          # Without the package's sources, the tests import what was installed.
          sparse-checkout: |
            benchmarks
            tests
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v8
        with: { name: dist, path: dist }
      - if: matrix.from == 'wheel'
        run: python -m pip install --no-index --no-deps --only-binary sklearn-triplespin -f dist sklearn-triplespin
      - if: matrix.from == 'sdist'
        run: python -m pip install --no-deps dist/*.tar.gz
      - run: python -m pip install --prefer-binary -f dist "sklearn-triplespin[test,dask,onnx]"
      - run: python -m pytest -q -n auto --dist loadgroup tests
