"""The kernel machines on Dask input, against the same fits in memory."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.metrics import r2_score

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinKernelRidge
from sklearn_triplespin._dask import lazy
from sklearn_triplespin._kernel_machines.task import Route
from tests._dask.layouts import LAYOUTS, da, dd, in_rows
from tests._kernel_machines.routes import fit_by

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("local")]
OPTIONS = {"gamma": "scale", "tol": 1e-7, "random_state": 0}
MODELS = {
    "one target": TripleSpinKernelRidge(0.1, **OPTIONS),
    "two targets": TripleSpinKernelRidge([0.1, 2], fit_intercept=True, **OPTIONS),
    "hinge": TripleSpinKernelClassifier(class_weight="balanced", **OPTIONS),
    "squared": TripleSpinKernelClassifier(loss="squared", **OPTIONS),
}


def sorted_problem(name):
    """Sorted by class, so that no chunk is like the others."""
    X = np.random.RandomState(0).standard_normal((240, 5))
    X = X[np.argsort(X[:, :3].argmax(axis=1))]
    numbers = {"one target": np.sin(X[:, 0]), "two targets": np.sin(X[:, :2]) + 3}
    y = numbers.get(name, np.array(["a", "b", "c"])[X[:, :3].argmax(axis=1)])
    return X, y, np.arange(240) % 3


def assert_fits_as_in_memory(name, n_components, layout, fit=None, **options):
    X, y, weights = sorted_problem(name)
    model = clone(MODELS[name]).set_params(n_components=n_components, **options)
    expected = clone(model).fit(X, y, weights)
    (fit or type(model).fit)(model, layout(X), layout(y), layout(weights))
    method = "decision_function" if is_classifier(model) else "predict"
    scores = getattr(model, method)(layout(X))
    assert isinstance(scores, da.Array)
    assert model.n_components_ == expected.n_components_
    np.testing.assert_allclose(scores.compute(), getattr(expected, method)(X), atol=1e-5)
    score = model.score(layout(X), layout(y), layout(weights))
    assert score == pytest.approx(expected.score(X, y, weights))


@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n_components", ["auto", 32])
def test_every_layout(name, n_components, layout):
    assert_fits_as_in_memory(name, n_components, LAYOUTS[layout])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("route", "n_components"), [(Route.BLOCKS, None), (Route.NEWTON, 32), (Route.QUASI_NEWTON, 300)]
)
@pytest.mark.pairwise
def test_every_solver(name, route, n_components):
    halves, fit = partial(da.from_array, chunks=120), partial(fit_by, route)
    assert_fits_as_in_memory(name, n_components, halves, fit, max_iter=300)


@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", MODELS)
def test_the_linear_kernel(name, layout):
    assert_fits_as_in_memory(name, "auto", LAYOUTS[layout], kernel="linear")


@pytest.mark.parametrize(("name", "n_components"), [("hinge", "auto"), ("one target", 32)])
def test_on_a_cluster(cluster, name, n_components):
    assert_fits_as_in_memory(name, n_components, in_rows)


def test_shuffled_frames_keep_rows_with_their_targets():
    X, y, weights = sorted_problem("two targets")
    frame = pd.DataFrame(np.column_stack([X, y, weights]), columns=list("abcdeuvw"))
    shuffled = dd.from_pandas(frame, npartitions=2).shuffle("a", shuffle_method="disk")
    columns, model = list("abcde"), clone(MODELS["two targets"])
    model.fit(shuffled[columns], shuffled[["u", "v"]], shuffled["w"])
    expected = clone(model).fit(X, y, weights).predict(X)
    np.testing.assert_allclose(model.predict(frame[columns]), expected, atol=1e-8)
    with pytest.raises(ValueError, match="same shuffle"):
        model.fit(shuffled[columns].values, shuffled[["u", "v"]].values)


@pytest.mark.parametrize("name", ["one target", "hinge"])
def test_targets_that_change_between_passes_are_refused(name):
    (X, y, _), shifts = sorted_problem(name), itertools.count()
    moving = da.from_array(y).map_blocks(lambda a: np.roll(a, next(shifts)), meta=y[:0])
    with pytest.raises(ValueError, match="changed between two passes"):
        clone(MODELS[name]).fit(in_rows(X), moving)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [(0, np.nan, "NaN"), (1, np.inf, "infinity"), (2, -1, "Negative")],
)
def test_bad_values_are_refused(place, value, message):
    arrays = sorted_problem("one target")
    arrays[place][-1] = value
    with pytest.raises(ValueError, match=message):
        TripleSpinKernelRidge().fit(*map(in_rows, arrays))


def test_a_subsample_is_fair_to_every_chunk():
    rows = np.arange(1000.0)
    X = da.from_array(rows[:, None], ((100, 0, 700, 200), 1))
    samples, _ = lazy.open_numbers(X, rows, rows)
    few = samples.subsample(400, np.random.RandomState(0))
    assert len(set(few.y)) == 400
    assert (few.X[:, 0] == few.y).all()
    assert (few.weights == few.y).all()
    np.testing.assert_allclose(np.histogram(few.y, 10, (0, 1000))[0], 40, atol=14)


@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
@pytest.mark.parametrize("layout", [np.asarray, *LAYOUTS.values()])
def test_samples_without_targets(layout):
    X, _, weights = sorted_problem("one target")
    samples = lazy.open_unlabelled(layout(X), layout(weights))
    sums = samples.reduce(lambda part: part.weights @ part.X, np.add)
    np.testing.assert_allclose(sums, weights @ X)
    few = samples.subsample(50, np.random.RandomState(0))
    assert (samples.n_rows, few.X.shape, few.y.shape) == (240, (50, 5), (50, 0))


@pytest.mark.parametrize("columns", [0, slice(1), slice(None)])
@pytest.mark.parametrize("weights", [None, np.arange(200) // 120 * 0.5])
def test_r2_equals_that_of_scikit_learn(columns, weights):
    y, noise = np.random.RandomState(0).standard_normal((2, 200, 4))
    y[:, 0] += 1e8
    y[:, 2:], noise[:, 3] = 2, 0
    y, predicted = y[:, columns], (y + noise / 2)[:, columns]
    found = lazy.r2(da.from_array(y, 3), in_rows(predicted), sample_weight=weights)
    assert found == pytest.approx(r2_score(y, predicted, sample_weight=weights))
