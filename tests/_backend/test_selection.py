"""The choice of back end."""

import sys
import types
import warnings

import numpy as np
import pytest
import scipy.linalg

from sklearn_triplespin import TripleSpinProjection, show_config
from sklearn_triplespin._backend import selection as backends
from tests.formulas import assert_close

NATIVE = "sklearn_triplespin._backend._kernels"
X = np.random.default_rng(0).standard_normal((3, 200))


@pytest.fixture
def install(monkeypatch):
    """Pretends that modules are absent (None) or present."""
    monkeypatch.delenv("TRIPLESPIN_BACKEND", raising=False)
    monkeypatch.setattr(backends, "_warned", False)
    backends._select.cache_clear()
    yield lambda modules: [monkeypatch.setitem(sys.modules, *m) for m in modules.items()]
    backends._select.cache_clear()


def test_show_config_names_the_forced_back_end(backend, capsys):
    show_config()
    assert f": {backend}\n" in capsys.readouterr().out


def test_one_warning_without_the_native_kernels(install):
    install({NATIVE: None, "fht_cpu": None, "ffht": None})
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            TripleSpinProjection(5).fit_transform(X)
    assert len(caught) == 1
    assert "slower portable path (numpy)" in str(caught[0].message)


def test_a_module_named_ffht_is_used(install, monkeypatch):
    calls = []

    def fht(row):
        calls.append(row.shape)
        row[:] = scipy.linalg.hadamard(len(row)) @ row

    install({"fht_cpu": None, "ffht": types.SimpleNamespace(fht=fht)})
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "ffht")
    model = TripleSpinProjection(150).fit(X)
    projected = model.transform(X)
    assert calls == [(256,)] * 9
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    assert_close(projected, model.transform(X))


@pytest.mark.parametrize(
    ("name", "message"),
    [("native", "GCC or Clang"), ("ffht", r"\[ffht\]"), ("gpu", "'gpu' is unknown")],
)
def test_a_missing_back_end_is_an_error(install, monkeypatch, name, message):
    install({NATIVE: None, "fht_cpu": None, "ffht": None})
    monkeypatch.setenv("TRIPLESPIN_BACKEND", name)
    with pytest.raises(ValueError, match=message):
        show_config()


def test_a_missing_instruction_set_is_an_error(isa, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_ISA", "avx1024")
    with pytest.raises(ValueError, match="choose from"):
        show_config()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64, ">f8"])
def test_copy_takes_any_layout(backend, dtype):
    A = np.asfortranarray(np.arange(40 * 70).reshape(40, 70), dtype)
    for source in A, A.T, A[3:20], A[:, ::-1], A[::2], A[:, :1], A[:1], A[:0]:
        for order in "CF":
            out = np.empty(source.shape, dtype, order)
            backends.current_backend().copy(source, out)
            np.testing.assert_array_equal(out, source)
