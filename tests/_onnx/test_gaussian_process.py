"""The mean of a Gaussian process in ONNX Runtime, against predict."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_triplespin import TripleSpinGaussianProcessRegressor
from sklearn_triplespin._gaussian_process.dense import InducingPosterior
from sklearn_triplespin._kernel_machines.models import FeatureModel
from sklearn_triplespin.kernels import Mahalanobis

from .runtime import DTYPES, assert_close, assert_exports, export, load, rows

X, QUERIES = rows(3, n_rows=60), 2 * rows(3, seed=1)
GIVEN = 2 * Matern([1, 2, 3]) + WhiteKernel(0.05)


def target(X):
    return 100 + 7 * np.sin(X[:, 0] + X[:, 1]) + 0.3 * rows(1, n_rows=len(X), seed=2)[:, 0]


def process(kernel=None, **parameters):
    fixed = {} if kernel is None else {"optimizer": None, "normalize_y": True}
    return TripleSpinGaussianProcessRegressor(kernel, random_state=0, **fixed, **parameters)


def assert_mean_exports(model, queries=QUERIES):
    for dtype in DTYPES:
        run = assert_exports(model, queries.astype(dtype), 1e-6 if dtype == np.float32 else 1e-9)
        bad = queries[:2].astype(dtype)
        bad[:, -1] = np.nan, np.inf
        assert not np.isfinite(run(bad)[0]).any()


@pytest.mark.parametrize("n_components", ["auto", 64])
@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize(
    "kernel", [None, GIVEN, Mahalanobis(GIVEN, np.eye(3) + 1), DotProduct() + WhiteKernel()]
)
def test_the_mean(kernel, n_targets, n_components):
    y = target(X) if n_targets == 1 else np.c_[target(X), -30 * X[:, 2]]
    model = process(kernel, n_components=n_components).fit(X, y)
    assert isinstance(model._process.model, FeatureModel) == (n_components == 64)
    assert_mean_exports(model)


def test_it_gives_what_scikit_learn_predicts():
    theirs = GaussianProcessRegressor(GIVEN, optimizer=None, normalize_y=True).fit(X, target(X))
    found = load(export(process(GIVEN).fit(X, target(X)), X))(QUERIES)[0]
    assert_close(found[:, 0], theirs.predict(QUERIES), 1e-9)


def test_inducing_points():
    many = rows(3, n_rows=8200)
    model = process(RBF(3) + WhiteKernel(0.05), n_neighbors=None).fit(many, target(many))
    assert isinstance(model._process.posterior, InducingPosterior)
    assert_mean_exports(model)


def test_sparse_training_rows():
    wide = sp.random_array((40, 1100), density=0.02, format="csr", random_state=0)
    model = process().fit(wide, wide.sum(axis=1))
    assert_mean_exports(model, wide[:9].toarray() * 0.9)


@pytest.mark.parametrize("kernel", [None, RBF([3600, 1e-3, 1]) + WhiteKernel(0.05)])
def test_unix_times(kernel):
    def raw(Z):
        return Z * [3600, 1e-3, 1] + [1.7e9, 0, 0]

    model = process(kernel).fit(raw(X), target(X))
    assert model.score(raw(X), target(X)) > 0.9
    assert_mean_exports(model, raw(QUERIES))
    seconds = raw(QUERIES).astype(np.int64)
    assert_close(load(export(model, seconds))(seconds)[0][:, 0], model.predict(seconds), 1e-6)


def test_in_a_pipeline():
    model = make_pipeline(StandardScaler(), process()).fit(X, target(X))
    assert_close(load(export(model, X))(QUERIES)[0][:, 0], model.predict(QUERIES), 1e-6)


def test_a_local_part_is_refused():
    model = make_pipeline(StandardScaler(), process(GIVEN, n_neighbors=10)).fit(X, target(X))
    for exported in model, model[-1]:
        with pytest.raises(ValueError, match=r"10 nearest rows.*n_neighbors=None"):
            export(exported, X)
    model[-1].set_params(n_neighbors=None)
    export(model.fit(X, target(X)), X)


def test_the_prior_is_refused():
    with pytest.raises(NotFittedError):
        export(process(), X)


def test_the_deviation_is_refused():
    model = process(GIVEN).fit(X, target(X))
    with pytest.raises((NameError, RuntimeError), match="return_std"):
        export(model, X, options={id(model): {"return_std": True}})
