"""What a fitted model holds in memory, and what its copies and files do."""

import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, Matern

from sklearn_triplespin import FactorizedProjection, TripleSpinProjection, TripleSpinRandomFeatures

WIDTH = 2**15
models = pytest.mark.parametrize(
    "model",
    [
        TripleSpinRandomFeatures(n_components=128, random_state=0),
        TripleSpinRandomFeatures(kernel=RBF() + Matern(), n_components=128, random_state=0),
        TripleSpinProjection(64, random_state=0),
        FactorizedProjection(n_components=64, distribution="triplespin", random_state=0),
    ],
    ids=["features", "sum", "projection", "factorized"],
)


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    entries = rng.random(3000), rng.integers(WIDTH, size=3000), np.arange(0, 3001, 10)
    return sp.csr_array(entries, (300, WIDTH))


@models
def test_copies_agree_and_files_hold_nothing_prepared(model, X):
    bare = pickle.dumps(clone(model).fit(np.zeros((1, WIDTH))))
    model = clone(model).fit(X)
    expected = model.transform(X)
    assert pickle.dumps(model) == bare
    for other in copy.copy(model), copy.deepcopy(model), clone(model).fit(X), pickle.loads(bare):
        np.testing.assert_allclose(other.transform(X), expected, atol=1e-12)


@models
@pytest.mark.parametrize("end", ["refit", "delete"])
def test_fit_prepares_for_sparse_rows_until_the_model_ends(model, X, end):
    model, matrix_bytes = clone(model), 8 * 64 * WIDTH
    gc.disable()  # so that a cycle would show
    tracemalloc.start()
    try:
        model.fit(X)
        assert tracemalloc.get_traced_memory()[0] >= matrix_bytes
        model = model.fit(np.zeros((1, WIDTH))) if end == "refit" else None
        assert tracemalloc.get_traced_memory()[0] < matrix_bytes / 8
    finally:
        tracemalloc.stop()
        gc.enable()


def test_feature_names_that_a_user_sets_are_loaded_if_they_fit():
    model = TripleSpinProjection(1).fit(np.eye(2))
    model.feature_names_in_ = ["a", "b"]
    assert pickle.loads(pickle.dumps(model)).feature_names_in_ == ["a", "b"]
    model.feature_names_in_ = ["a"]
    with pytest.raises(ValueError, match="'feature_names_in_' does not match"):
        pickle.loads(pickle.dumps(model))
