"""What holds for every kind of posterior."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from tests._gaussian_process.problems import KERNEL, KINDS, fitted, given, problem

each_kind = pytest.mark.parametrize("kind", KINDS)


def queries(X, count):
    """Training rows, rows near them, and rows far away."""
    factors = np.resize([1, 0.9, 1.02, 0.5, 3], count)
    return sp.diags_array(factors) @ X[np.arange(count) % X.shape[0]]


def by_target(values, n_axes):
    return np.moveaxis(values.reshape(*values.shape[:n_axes], -1), -1, 0)


@each_kind
def test_a_row_does_not_depend_on_its_batch_or_the_threads(kind):
    model, X, _ = fitted(kind)
    Q = queries(X, 40 if sp.issparse(X) else 250)
    whole = np.array(model.predict(Q, return_std=True))
    assert_array_equal(model.predict(Q), whole[0])
    assert_array_equal(copy.copy(model).set_params(n_jobs=3).predict(Q, True), whole)
    for rows in [7], [3, 1, 38]:
        part = model.predict(Q[rows], True)
        assert_allclose(part, whole[:, rows], rtol=1e-9)
        if kind == "local":
            assert_array_equal(part, whole[:, rows])


@each_kind
def test_the_covariance_is_definite_and_holds_the_deviations(kind):
    model, X, _ = fitted(kind)
    Q = queries(X, 30)[np.r_[:30, 0, 1]]
    (mean, deviation), (same_mean, covariance) = model.predict(Q, True), model.predict(Q, 0, True)
    assert_array_equal(mean, same_mean)
    for C, expected in zip(by_target(covariance, 2), by_target(deviation, 1), strict=True):
        assert_allclose(C, C.T, atol=1e-14 * C.max())
        assert_allclose(C.diagonal(), expected**2)
        assert np.linalg.eigvalsh(C)[0] > 0


@pytest.mark.parametrize("n_neighbors", [None, 40])
def test_no_variance_is_negative_where_rounding_decides(path, n_neighbors):
    X, _ = problem(150)
    model = given(KERNEL.k1, alpha=0, n_neighbors=n_neighbors).fit(X / 100, X[:, 0])
    assert 0 <= model.predict(X / 100, return_std=True)[1].min() < 1e-6
    assert model.predict(X[:20] / 100, return_cov=True)[1].diagonal().min() >= 0


@pytest.mark.parametrize("kind", ["exact", "local", "inducing"])
@pytest.mark.parametrize("distance", [1e3, 1e200])
@pytest.mark.pairwise
def test_far_from_the_rows_it_is_the_prior(kind, distance):
    model, _, y = fitted(kind)
    origin, unit = (y.mean(axis=0), y.std(axis=0)) if model.normalize_y else (0, 1)
    mean, deviation = model.predict([[distance, -distance]], return_std=True)
    assert_allclose(mean[0], origin, atol=1e-12)
    assert_allclose(deviation[0], unit * 1.51**0.5)


def assert_moments(draws, mean, covariance):
    """Within 4.5 standard errors, and what finitely many features leave of a correlation."""
    deviation, error = np.sqrt(covariance.diagonal()), draws.shape[1] ** -0.5
    errors = (draws - mean[:, None]) / deviation[:, None]
    assert_allclose(errors.mean(axis=1), 0, atol=4.5 * error)
    assert_allclose(errors.std(axis=1), 1, atol=4.5 * error / 2**0.5)
    expected = covariance / np.outer(deviation, deviation)
    assert_allclose(np.corrcoef(errors), expected, atol=4.5 * error + 0.04)


@each_kind
def test_draws_have_the_predicted_moments(kind):
    model, X, y = fitted(kind)
    Q = queries(X, 5)[[0, 1, 2, 3, 4, 4, 1]]
    draws = model.sample_y(Q, 2500)
    assert draws.shape == (7, *y.shape[1:], 2500)
    mean, covariance = model.predict(Q, return_cov=True)
    targets = np.moveaxis(draws.reshape(7, -1, 2500), 1, 0)
    for moments in zip(targets, by_target(mean, 1), by_target(covariance, 2), strict=True):
        assert_moments(*moments)
    assert abs(np.corrcoef(targets[0, 4], targets[-1, 4])[0, 1]) < 0.1 or len(targets) == 1
    assert_array_equal(model.sample_y(Q, 2, 1), model.sample_y(Q, 2, 1))
    assert (model.sample_y(Q, 2, 1) != model.sample_y(Q, 2, 2)).all()


@pytest.mark.parametrize("stage", ["prior", "exact", "local"])
def test_draws_at_many_rows_are_of_one_function(stage):
    """The first and the last rows are drawn in different batches."""
    model = given(alpha=0.3, n_neighbors=8 if stage == "local" else None)
    if stage != "prior":
        model.fit(*problem(25))
    Q = problem(1030, seed=1)[0]
    Q[-3:], ends = Q[:3] + 0.05, [0, 1, 2, -3, -2, -1]
    assert_moments(model.sample_y(Q, 1000)[ends], *model.predict(Q[ends], return_cov=True))


@pytest.mark.parametrize("is_learnt", [False, True])
def test_a_local_prediction_jumps_far_less_than_its_deviation(is_learnt):
    """On a line whose steps are so short that second differences show only the jumps."""
    learnt, X, y = fitted("learnt, many rows")
    kernel, X = (learnt.kernel_, X) if is_learnt else (KERNEL, X[:, :2])
    model = given(kernel, n_neighbors=124).fit(X, y)
    line = np.linspace(0.2, 0.5, 400)[:, None] * np.ones(X.shape[1])
    mean, deviation = model.predict(line, return_std=True)
    assert abs(np.diff(mean, 2)).max() < 0.1 * deviation.min()
    assert abs(np.diff(deviation, 2)).max() < 0.01 * deviation.min()
