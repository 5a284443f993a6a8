"""The Gaussian process on Dask input."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_triplespin._data.samples import ArraySamples
from sklearn_triplespin._gaussian_process import fit
from tests._dask.layouts import LAYOUTS, da
from tests._gaussian_process.problems import (
    NOISE,
    given,
    learner,
    problem,
    rms,
    smooth_posterior,
    truth,
    two_targets,
)

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("local")]
Q = problem(100, seed=1)[0]


def chunked(*arrays):
    return [da.from_array(a, chunks=(len(a) // 3 + 1, *a.shape[1:])) for a in arrays]


@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("make", [problem, two_targets])
def test_few_rows_fit_as_in_memory_and_predictions_are_lazy(layout, make):
    (X, y), lay = make(120), LAYOUTS[layout]
    options = {"alpha": np.linspace(0, 0.1, 120), "normalize_y": True}
    model, expected = given(**options).fit(lay(X), lay(y)), given(**options).fit(X, y)
    found = model.predict(lay(Q)), *model.predict(lay(Q), return_std=True)
    assert all(isinstance(part, da.Array) for part in found)
    mean, deviation = expected.predict(Q, return_std=True)
    assert_allclose(da.compute(*found), [mean, mean, deviation], atol=1e-9, strict=True)
    assert model.score(lay(X), lay(y)) == pytest.approx(expected.score(X, y))


def test_all_of_many_rows_count_and_few_are_kept():
    X, y = problem(100000)
    order = np.argsort(X[:, 0])  # so that no chunk is like another
    model = given().fit(*chunked(X[order], y[order]))
    (mean, deviation), exact = model.predict(Q, True), smooth_posterior(X, y, Q)
    # The sample alone would leave twice this error, and 1.5 times the variance.
    assert rms(mean - exact[0]) < 0.01 * NOISE
    assert_allclose(np.median((deviation**2 - NOISE**2) / (exact[1] ** 2 - NOISE**2)), 1, atol=0.15)
    assert model.n_neighbors_ is None
    assert len(pickle.dumps(model)) < X.nbytes / 2


def test_it_learns_on_a_cluster(cluster):
    X, y = problem(70000)
    model = learner(n_components=128).fit(*chunked(X, 100 * y + 5))
    mean, deviation = da.compute(*model.predict(*chunked(Q), return_std=True))
    assert rms((mean - 5) / 100 - truth(Q)) < 0.3 * NOISE
    assert_allclose(rms(deviation) / 100, NOISE, rtol=0.1)


def test_what_needs_all_rows_in_memory_is_refused():
    X, y = chunked(*problem(30))
    for options in {"n_neighbors": 5}, {"n_components": None}:
        with pytest.raises(ValueError, match=rf"{next(iter(options))}=.*compute\(\)"):
            given(**options).fit(X, y)
    model = given().fit(X, y)
    for call in lambda: model.predict(X, return_cov=True), lambda: model.sample_y(X):
        with pytest.raises(TypeError, match=r"compute\(\)"):
            call()
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, y)


@pytest.mark.parametrize("places", [[7], [7, 1507, 2907]])
def test_extreme_targets_outside_the_sample_are_capped(monkeypatch, places):
    X, y = problem(3000)
    y[places] += 3000
    clean = ArraySamples(X[100:135], y[100:135], np.zeros(35))
    monkeypatch.setattr(fit, "bounded_sample", lambda *_: clean)
    errors = learner(n_components=64).fit(*chunked(X, y)).predict(Q) - truth(Q)
    # Each adds 1 to the mean, which is shrunk by as much as one of them.
    assert errors.mean() == pytest.approx(len(places) - 1, abs=NOISE / 2)
    assert errors.std() < NOISE
