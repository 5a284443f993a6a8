"""TripleSpinRandomFeatures(kernel="learn")."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_friedman1
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._data.samples import ArraySamples
from sklearn_triplespin._gaussian_process import for_features
from tests.processes import run_python

UNITS, ORIGINS = np.array([3600, 1e-3, 1, 50]), np.array([1.7e9, 0, 0, 0])


def problem(n_rows, seed=0):
    """A wave along one oblique direction, in raw units. Two features are of no use."""
    rng = np.random.RandomState(seed)
    U = rng.standard_normal((n_rows, 4))
    return U * UNITS + ORIGINS, np.sin(2 * (U[:, 0] + U[:, 1])) + rng.normal(0, 0.05, n_rows)


X, Y = problem(30)
CODES = np.digitize(Y, [-0.4, 0.4])


def learnt(n_components=32, **parameters):
    return TripleSpinRandomFeatures(
        kernel="learn", n_components=n_components, random_state=0, **parameters
    )


def plain(n_components):
    features = TripleSpinRandomFeatures(gamma="scale", n_components=n_components, random_state=0)
    return make_pipeline(StandardScaler(), features)


def features_for(y):
    return learnt().fit_transform(X, y)


def test_ridge_comes_near_the_noise():
    (rows, y), (new, truth) = problem(2100), problem(500, seed=1)
    models = (make_pipeline(f, Ridge()).fit(rows, 1e6 * y) for f in (learnt(128), plain(128)))
    ours, theirs = (np.std(model.predict(new) / 1e6 - truth) for model in models)
    assert ours < 0.07
    assert theirs > 0.3


def test_linear_effects_survive_a_penalty_of_one():
    rows, y = make_friedman1(2600, n_features=6, random_state=0)
    model = make_pipeline(learnt(256), Ridge()).fit(rows[:2100], y[:2100])
    assert model.score(rows[2100:], y[2100:]) > 0.998


def test_a_rare_class():
    (rows, y), (new, truth) = problem(6000), problem(4000, seed=1)
    y, truth = (np.abs(v - 0.5) < 0.04 for v in (y, truth))
    models = (make_pipeline(f, LogisticRegression()).fit(rows, y) for f in (learnt(64), plain(64)))
    # The share of the class among the rows that score highest.
    ours, theirs = (truth[model.decision_function(new).argsort()[-100:]].mean() for model in models)
    assert ours > 0.3
    assert theirs < 0.15


def test_thinning_keeps_the_rare_rows():
    y = np.arange(40000) % 20 == 0
    samples = ArraySamples(np.arange(40000.0)[:, None], y * 1.0, np.ones(40000))
    kept = for_features._thinned(samples, samples, np.random.RandomState(0))
    assert kept.n_rows == 8000
    assert kept.y.sum() > 1960
    assert_array_equal(kept.y, kept.X[:, 0] % 20 == 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_features_estimate_the_learnt_kernel(dtype):
    rows = (X - ORIGINS).astype(dtype)
    model = learnt(20000).fit(rows, Y)
    Z, K = model.transform(rows), model.kernel_(rows)
    assert Z.dtype == dtype
    assert model.kernel == "learn"
    assert_allclose(Z @ Z.T, K, atol=0.03 * K.max())
    assert_allclose(model.exact_kernel(rows), K, atol=1e-6 * K.max())
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(rows), Z)


def test_labels_of_any_type_are_alike():
    pd = pytest.importorskip("pandas")
    expected, names = features_for(CODES), np.array(["a", "b", "c"])[CODES]
    for y in names, list(names), CODES**3, CODES.astype(object), pd.Series(names, dtype="category"):
        assert_array_equal(features_for(y), expected)
    assert not np.allclose(features_for(CODES * 1.0), expected, atol=0.01)
    assert_array_equal(features_for(Y > 0), features_for(np.where(Y > 0, 7.5, 2.0)))


def test_many_integers_are_numbers_unless_they_are_categories():
    pd = pytest.importorskip("pandas")
    rows, y = problem(35)
    y = np.argsort(np.argsort(y))
    rows, y = np.tile(rows, (2, 1)), np.tile(y, 2)
    as_classes = learnt().fit_transform(rows, pd.Series(y, dtype="category"))
    as_integers = learnt().fit_transform(rows, y)
    assert_array_equal(as_integers, learnt().fit_transform(rows, y * 1.0))
    assert not np.allclose(as_integers, as_classes, atol=0.01)


def test_each_column_of_y_counts_in_its_own_unit():
    both = np.c_[Y, X[:, 2]]
    assert_allclose(features_for(both * [1, 2.0**40]), features_for(both), atol=1e-6)
    assert not np.allclose(features_for(both), features_for(Y), atol=0.01)


def test_sparse_rows_are_as_dense_ones():
    rows = np.maximum(X - ORIGINS, 0)
    found = learnt().fit_transform(sp.csc_array(rows), Y)
    assert_allclose(found, learnt().fit_transform(rows, Y), atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_wide_rows(form):
    rng, y = np.random.RandomState(0), np.arange(160) % 2
    rows = form(1.0 * (rng.rand(160, 1100) < np.where(np.arange(1100) % 2 == y[:, None], 0.1, 0)))
    model = make_pipeline(learnt(2000), LogisticRegression()).fit(rows[:100], y[:100])
    assert model.score(rows[100:], y[100:]) > 0.95


@pytest.mark.parametrize(
    ("rows", "y"), [(X[:1], Y[:1]), (X[:2], ["a", "b"]), (X, 0 * Y), (0 * X, Y), (X[:, :1], Y)]
)
def test_data_with_little_to_learn_from(rows, y):
    assert np.isfinite(learnt().fit_transform(rows, y)).all()


def test_on_a_frame_in_a_search():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(X, columns=list("abcd"))
    columns = make_column_transformer((learnt(), ["a", "b"]), remainder="passthrough")
    grid = {"columntransformer__triplespinrandomfeatures__kernel": ["learn"]}
    search = GridSearchCV(make_pipeline(columns, Ridge()), grid, cv=2, error_score="raise")
    fitted = search.fit(frame, pd.Series(Y)).best_estimator_[0].transformers_[0][1]
    assert list(fitted.feature_names_in_) == ["a", "b"]
    expected = learnt().fit_transform(X[:, :2], Y)
    assert_allclose(fitted.transform(frame[["a", "b"]]), expected, atol=1e-6)


@pytest.mark.parametrize("y", [Y, CODES, CODES.astype(str), np.c_[Y, CODES]])
def test_on_dask(y):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    with dask.config.set(scheduler="synchronous"):
        Z = learnt().fit_transform(da.from_array(X, (11, 4)), da.from_array(y, 7))
        assert isinstance(Z, da.Array)
        assert_allclose(Z.compute(), features_for(y), atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "y", "message"),
    [
        (X, None, r"requires y to be passed.*fit\(X, y\)"),
        (X, Y[1:], "inconsistent numbers"),
        (X, np.r_[np.nan, Y[1:]], "y contains NaN"),
        (X, Y * 1j, "Complex data"),
        (X, CODES.astype("datetime64[D]"), "not dates"),
        (X, np.c_[CODES, CODES].astype(str), "labels in several columns"),
        (X, ["a", "b", None] * 10, "holds NoneType and str. Drop the rows"),
        (X, pd.Series(["a", "b", None] * 10, dtype="string"), "holds NAType and str"),
        (X, pd.Categorical([0.5, 1.5, None] * 10), "missing labels"),
        (np.r_[X[:1] * np.nan, X[1:]], CODES, "X contains NaN"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(rows, y, message):
    model = TripleSpinRandomFeatures().fit(X[:, :2])
    before = model.transform(X[:, :2])
    with pytest.raises(ValueError, match=message):
        model.set_params(kernel="learn").fit(rows, y)
    assert_array_equal(model.transform(X[:, :2]), before)


@pytest.mark.parametrize(
    "y", [pd.cut(Y, [-9, -0.4, 0.4, 9]), pd.Series(CODES / 2, dtype="category")]
)
def test_categories_of_any_type_are_labels(y):
    assert_array_equal(learnt().fit_transform(X, y), learnt().fit_transform(X, CODES))


def test_an_unknown_name_is_told_of_learning():
    with pytest.raises(ValueError, match=r"Supported are the names .*'learn'"):
        TripleSpinRandomFeatures(kernel="learned").fit(X, Y)


@pytest.mark.parametrize("gamma", ["scale", 0.5, np.ones(4)])
def test_gamma_is_not_ignored_in_silence(gamma):
    with pytest.warns(UserWarning, match="gamma is ignored"):
        assert learnt(gamma=gamma).fit(X[:5], Y[:5]).gamma_ == 1


def test_only_learning_requires_y():
    assert get_tags(learnt()).target_tags.required
    assert not get_tags(TripleSpinRandomFeatures()).target_tags.required


def test_other_kernels_do_not_import_the_learner():
    code = """
import sys
from sklearn_triplespin import TripleSpinRandomFeatures
TripleSpinRandomFeatures().fit([[1.0]], [1.0])
print([name for name in sys.modules if name.startswith("sklearn_triplespin._gaussian")])
"""
    assert run_python(code).strip() == "[]"
