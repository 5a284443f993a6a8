"""What is learnt: planted kernels and noise, honest intervals, and awkward data."""

import signal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from tests._gaussian_process.problems import (
    NOISE,
    fitted,
    learner,
    problem,
    rms,
    truth,
    wide_problem,
)
from tests.processes import run_python

Q, AT_Q = problem(1500, 3, seed=1)
X, Y = problem(36)


def intervals(model, rows=Q[:200, :2]):
    return np.array(model.predict(rows, return_std=True))


def noise_of(model):
    assert isinstance(model.kernel_.k2, WhiteKernel)
    return model.kernel_.k2.noise_level**0.5


@pytest.fixture(scope="module")
def plain():
    return intervals(learner().fit(X, Y))


def test_a_planted_map_and_noise_are_recovered():
    rng = np.random.default_rng(0)
    rows, directions = rng.standard_normal((4200, 6)), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    wave = np.sin(2 * rows @ directions[0]) * np.cos(rows @ directions[1])
    y = wave + 0.05 * rng.standard_normal(4200)
    model = learner().fit(rows[:4000], y[:4000])
    assert noise_of(model) == pytest.approx(0.05, rel=0.1)
    assert rms(model.predict(rows[4000:]) - wave[4000:]) < 0.025
    origin = np.zeros((1, 6))
    falls = model.kernel_(origin, origin) - model.kernel_(origin, 0.3 * directions)
    assert falls[0, 2:].max() < 0.05 * falls[0, :2].min()


@pytest.mark.parametrize(("kind", "error"), [("learnt", 0.5), ("learnt, many rows", 0.25)])
def test_the_function_the_noise_and_the_features_that_matter(kind, error):
    model = fitted(kind)[0]
    mean, deviation = intervals(model, Q)
    assert rms(mean - truth(Q)) < error * NOISE
    assert noise_of(model) == pytest.approx(NOISE, rel=0.2)
    assert np.mean(abs(mean - AT_Q) < 1.645 * deviation) == pytest.approx(0.9, abs=error / 7)
    first, second, idle = model.feature_importances_
    assert first > second > 3 * idle >= 0
    assert first + second + idle == pytest.approx(1)


def test_intervals_follow_a_noise_that_varies():
    rows, _ = problem(4500)
    noise = np.where(rows[:, 1] > 0, 0.3, 0.05)
    y = truth(rows) + noise * np.random.default_rng(1).standard_normal(4500)
    mean, deviation = intervals(learner().fit(rows[:3500], y[:3500]), rows[3500:])
    is_loud = noise[3500:] > 0.1
    assert np.median(deviation[is_loud]) > 2.5 * np.median(deviation[~is_loud])
    assert np.mean(abs(mean - y[3500:]) < 1.645 * deviation) == pytest.approx(0.9, abs=0.04)


def test_the_kernel_is_in_the_units_of_the_data():
    rows, y = X * [1e3, 1e-2] + 5, 40 * Y - 7
    ours = learner().fit(rows, y)
    theirs = GaussianProcessRegressor(ours.kernel_, alpha=0, optimizer=None).fit(rows, y - y.mean())
    assert_allclose(ours.predict(rows[::-1] * 1.01), theirs.predict(rows[::-1] * 1.01) + y.mean())
    assert_allclose(ours.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_)
    model, rows, y = fitted("learnt")
    theirs.set_params(kernel=model.kernel_).fit(rows, y - y.mean())
    assert_allclose(model.predict(Q[:20]), theirs.predict(Q[:20]) + y.mean(), atol=1e-8)


@pytest.mark.parametrize(("units", "unit"), [([1e-150, 1e150], 1e100), ([3.0, 0.01], -1e-100)])
def test_units_do_not_matter(plain, units, unit):
    model = learner().fit((X + 100) * units, (Y - 1000) * unit)
    mean, deviation = intervals(model, (Q[:200, :2] + 100) * units)
    assert_allclose([mean / unit + 1000, deviation / abs(unit)], plain, atol=1e-5)


FORMS = {
    "frame": lambda rows: pd.DataFrame(rows, columns=["b", "a"]),
    "float32": lambda rows: rows.astype(np.float32),
    "sparse": sp.csc_matrix,
    "constant columns": lambda rows: np.insert(rows, [0, 1], [0, 1e9], axis=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_rows_gives_the_same_model(plain, form):
    model = learner().fit(FORMS[form](X), pd.Series(Y))
    assert_allclose(intervals(model, FORMS[form](Q[:200, :2])), plain, atol=1e-4)
    assert np.count_nonzero(model.feature_importances_) == 2


def test_the_threads_do_not_change_a_fit():
    model, rows, y = fitted("learnt, many rows")
    assert_array_equal(intervals(learner(n_jobs=3).fit(rows, y), Q[:50]), intervals(model, Q[:50]))


def test_each_target_has_its_own_unit(plain):
    found = intervals(learner().fit(X, np.column_stack([Y, 5 - 1000 * Y])))
    assert_allclose(found[..., 0], plain, atol=1e-6)
    assert_allclose(found[..., 1], [5 - 1000 * plain[0], 1000 * plain[1]], atol=1e-3)


def test_copies_of_the_samples_are_no_evidence(plain):
    assert_allclose(intervals(learner().fit(np.tile(X, (3, 1)), np.tile(Y, 3))), plain, atol=1e-3)


def test_repeated_measurements_show_the_noise():
    rows = np.tile(X[:10], (300, 1))
    y = truth(rows) + NOISE * np.random.default_rng(0).standard_normal(3000)
    mean, deviation = intervals(learner().fit(rows, y), X[:10])
    assert_allclose(mean, truth(X[:10]), atol=0.2 * NOISE)
    assert_allclose(deviation, NOISE, rtol=0.1)


def test_known_variances_are_in_the_unit_of_y():
    alpha, y = np.where(np.arange(36) < 4, 1e6, 0.0), 100 * Y
    y[:4] += 300
    assert_allclose(learner(alpha=alpha).fit(X, y).predict(X[:4]), 100 * truth(X[:4]), atol=60)


@pytest.mark.parametrize(("n_rows", "n_features"), [(1, 1), (2, 2), (3, 1), (10, 2), (1, 1100)])
def test_very_few_rows(n_rows, n_features):
    rows = np.random.default_rng(0).uniform(1, 9, (n_rows, n_features))
    model = learner().fit(rows, rows[:, 0])
    mean, deviation = intervals(model, rows)
    assert rms(mean - rows[:, 0]) <= 0.5 * rows[:, 0].std()
    assert (deviation > 0).all()
    assert model.feature_importances_.sum() == pytest.approx(1)


@pytest.mark.parametrize("n_features", [2, 1100])
def test_constants(n_features):
    rows = problem(12, n_features)[0]
    assert_array_equal(learner().fit(rows, np.full(12, 0.1)).predict(rows + 1), 0.1)
    mean, deviation = intervals(learner().fit(np.full((36, n_features), 7), Y), rows[:1] * 0 + 7)
    assert_allclose(mean, Y.mean(), atol=1e-9)
    assert_allclose(deviation, Y.std(), rtol=0.3)


def test_outliers_among_the_rows(plain):
    rows = X.copy()
    rows[0, 0], rows[1, 1] = 1e200, -1e9
    errors = [m - truth(Q[:200]) for m in (intervals(learner().fit(rows, Y))[0], plain[0])]
    assert rms(errors[0]) < 2 * rms(errors[1])


def test_outliers_among_the_targets():
    _, rows, y = fitted("learnt, many rows")
    model = learner().fit(rows, y + 30 * NOISE * (np.arange(3000) % 100 == 0))
    assert np.median(abs(model.predict(Q[:300]) - truth(Q[:300]))) < NOISE / 2


@pytest.mark.parametrize("value", [1e6, -1e3])
def test_a_gross_error_in_one_target_does_no_harm(plain, value):
    y = np.column_stack([Y, Y])
    y[Y.argsort()[-1 if value > 0 else 0], 0] = value
    means, deviations = intervals(learner().fit(X, y))
    assert_allclose(means.mean(axis=1), plain[0], atol=4 * NOISE)
    assert rms(means[:, 0] - truth(Q[:200])) < 1.5 * rms(plain[0] - truth(Q[:200]))
    assert np.median(deviations) < 2 * np.median(plain[1])


def test_a_heavy_tail_keeps_its_share_of_the_mean():
    rows, y = problem(2500)
    claims = 100.0 * (np.arange(2500) % 50 == 0)
    mean, deviation = intervals(learner().fit(rows, y + claims), Q[:300, :2])
    errors = mean - truth(Q[:300])
    assert errors.mean() == pytest.approx(claims.mean(), rel=0.05)
    assert errors.std() < NOISE
    # The mean lies twenty times the noise above the ordinary targets.
    assert 0.85 < np.mean(abs(AT_Q[:300] - mean) < 1.645 * deviation) < 0.97


def test_a_copied_gross_error_counts_once():
    y = np.append(Y[:-1], 1e6)
    model = learner().fit(np.tile(X, (2, 1)), np.tile(y, 2))
    assert abs(np.mean(model.predict(X) - Y)) < NOISE


def test_extreme_targets_of_a_huge_known_variance_do_not_shift_the_mean():
    is_vague = np.arange(36) == 0
    y = np.where(is_vague, 1e4, Y)
    rows, variances = np.vstack([X, -X[:1]]), np.append(1e8 * is_vague, 1e8)
    model = learner(alpha=variances).fit(rows, np.append(y, 1e4))
    assert abs(np.mean(model.predict(X) - Y)) < NOISE


def test_a_peak_that_many_repeats_confirm_is_kept():
    grid = np.mgrid[:6, :6].reshape(2, -1).T.astype(float)
    y = grid.sum(axis=1) + 50 * (grid == 3).all(axis=1)
    model = learner().fit(np.tile(grid, (10, 1)), np.tile(y, 10))
    assert model.predict([[3, 3]]) == pytest.approx(56, rel=0.3)


def test_rare_peaks_that_the_features_explain_are_kept():
    rows, y = problem(2500)
    queries = np.vstack([Q[:100, :2], np.zeros((1, 2))])

    def peak(rows):
        return 300 * np.exp(-np.sum(rows**2, axis=1) / 0.02)

    means = learner().fit(rows, y + peak(rows)).predict(queries)
    assert_allclose(means, truth(queries) + peak(queries), atol=10)


def test_a_target_of_two_values():
    rows = problem(2500)[0]
    mean, deviation = intervals(learner().fit(rows, truth(rows) > 0), Q[:500, :2])
    assert np.mean((mean > 0.5) == (truth(Q[:500]) > 0)) > 0.97
    assert np.mean(abs(mean - (truth(Q[:500]) > 0)) <= 1.645 * deviation) > 0.85


def test_wide_rows_dense_or_sparse():
    model, rows, y = fitted("sparse")
    more, at_more = wide_problem(100, seed=1)
    assert rms(model.predict(more) - at_more) < 1.5 * NOISE
    units = np.geomspace(1e-3, 1e3, rows.shape[1])
    dense = learner().fit(rows.toarray() * units + 1, y)
    assert_allclose(intervals(dense, more.toarray() * units + 1), intervals(model, more), atol=1e-3)


def test_a_given_kernel_is_learnt_from_sparse_rows_that_are_too_wide_to_be_dense():
    rows, y = wide_problem(60)
    kernel, wider = RBF() + WhiteKernel(), sp.hstack([rows, sp.csr_array((60, 600000))])
    theirs = GaussianProcessRegressor(kernel).fit(rows.toarray(), y)
    assert_allclose(learner(kernel).fit(wider, y).kernel_.theta, theirs.kernel_.theta, atol=1e-3)
    with pytest.raises(ValueError, match=r"needs dense rows.*one length scale"):
        learner(RBF(np.ones(wider.shape[1]))).fit(wider, y)


def test_a_given_kernel_is_learnt_from_many_rows():
    rng = np.random.default_rng(0)
    rows, lengths = rng.uniform(0, 10, (2100, 2)), np.array([0.5, 2.0])
    angles = rows / lengths @ rng.standard_normal((2, 500)) + rng.uniform(0, 2 * np.pi, 500)
    y = np.cos(angles).sum(axis=1) / 250**0.5 + NOISE * rng.standard_normal(2100)
    model = learner(RBF([1.0, 1.0]) + WhiteKernel(0.1), n_neighbors=5).fit(rows, y)
    assert_allclose(np.exp(model.kernel_.theta), [*lengths, NOISE**2], rtol=0.1)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs signals")
def test_ctrl_c_ends_a_fit_or_a_prediction_and_leaves_the_model():
    code = """
import pickle, signal
import numpy as np
from sklearn.gaussian_process.kernels import RBF
from sklearn_triplespin import TripleSpinGaussianProcessRegressor

X = np.random.default_rng(0).random((400000, 8))
options = dict(n_neighbors=1500, n_jobs=2)
model = TripleSpinGaussianProcessRegressor(RBF(), alpha=0.1, optimizer=None, **options)
model.fit(X[:3000], X[:3000, 0]).set_params(kernel=None, optimizer="fmin_l_bfgs_b")
before = pickle.dumps(model)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for call in lambda: model.fit(X[:, 1:], X[:, 0]), lambda: model.predict(X):  # hours of work
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        call()
    except KeyboardInterrupt:
        print(pickle.dumps(model) == before)
"""
    assert run_python(code).split() == ["True", "True"]
