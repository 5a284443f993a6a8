import gc
import importlib.util
import os
from pathlib import Path

import pytest
import sklearn  # noqa: F401  (loads the libraries whose threads are limited)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from .sampling import not_sampled

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

try:
    from sklearn_triplespin._backend import _kernels

    INSTRUCTION_SETS = _kernels.instruction_sets()
except ImportError:
    if os.environ.get("TRIPLESPIN_REQUIRE_NATIVE") == "1":
        raise
    INSTRUCTION_SETS = ()
    os.environ.setdefault("TRIPLESPIN_BACKEND", "numpy")


def pytest_addoption(parser):
    parser.addoption("--all-combinations", action="store_true", help="see tests/sampling.py")


@pytest.hookimpl(trylast=True)  # after -k, so that whatever is selected is covered
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all-combinations"):
        left_out = not_sampled(items)
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """The libraries and the tests live to the end, so the collector need not read them again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Test workers share the processors. Tests of threads set n_jobs themselves."""
    with threadpool_limits(1):
        yield


def select(monkeypatch, name):
    portable = name in ("ffht", "numpy")
    if name == "ffht" and not importlib.util.find_spec("fht_cpu"):
        pytest.skip("fht-cpu is not installed")
    monkeypatch.setenv("TRIPLESPIN_BACKEND", name if portable else "native")
    monkeypatch.setenv("TRIPLESPIN_ISA", "" if portable else name)
    return name


@pytest.fixture(params=[*INSTRUCTION_SETS, "ffht", "numpy"])
def backend(request, monkeypatch):
    """Every instruction set of this CPU, and both portable back ends."""
    return select(monkeypatch, request.param)


@pytest.fixture(params=[*INSTRUCTION_SETS[:1], "numpy"])
def path(request, monkeypatch):
    """One native and one portable back end."""
    return select(monkeypatch, request.param)


@pytest.fixture(params=INSTRUCTION_SETS)
def isa(request, monkeypatch):
    return select(monkeypatch, request.param)


@pytest.fixture
def data_file():
    """Finds a real data set in the folder that TRIPLESPIN_DATA names."""

    def find(name):
        file = Path(os.environ.get("TRIPLESPIN_DATA", ""), name)
        if not file.exists():
            pytest.skip(f"{name} is not in the folder that TRIPLESPIN_DATA names")
        return file

    return find
