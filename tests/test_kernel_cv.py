"""The cross-validated kernel machines, against grid searches of the plain ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import make_scorer, max_error
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    ShuffleSplit,
    TimeSeriesSplit,
)

from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelClassifierCV as ClassifierCV
from sklearn_triplespin import TripleSpinKernelRidge as Ridge
from sklearn_triplespin import TripleSpinKernelRidgeCV as RidgeCV

CS, ALPHAS, GAMMAS = [10, 0.1, 1], [1e-3, 10, 0.1], [0.05, 3, 0.5]


def truth(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2


def problem(n_rows, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    return X, truth(X) + rng.normal(0, noise, n_rows)


X, Y = problem(150)
Q, AT_Q = problem(2000, seed=1)
WEIGHTS = np.random.default_rng(2).uniform(0, 2, 150) * (np.arange(150) % 7 > 0)
LABELS = {2: np.where(Y > 0, "up", "down"), 3: np.digitize(Y, [-0.5, 0.5])}


def assert_same_search(ours, theirs, atol=1e-7):
    order = [ours.cv_results_["params"].index(params) for params in theirs.cv_results_["params"]]
    assert len(order) == len(ours.cv_results_["params"])
    for key, expected in theirs.cv_results_.items():
        if key.endswith("_test_score") and not key.startswith("rank"):
            assert_allclose(ours.cv_results_[key][order], expected, atol=atol, err_msg=key)
    best = ours.cv_results_["params"][ours.cv_results_["rank_test_score"].argmin()]
    assert best == theirs.best_params_
    assert ours.best_score_ == pytest.approx(theirs.best_score_, abs=atol)
    method = "decision_function" if hasattr(ours, "classes_") else "predict"
    assert_allclose(getattr(ours, method)(Q), getattr(theirs, method)(Q), atol=1e-9)


def by_support(model, X, y):
    """A scorer that looks at the model."""
    return model.score(X, y) - 0.01 * abs(model.intercept_).sum() * model.gamma_


@pytest.mark.parametrize(
    ("n_classes", "scoring", "options"),
    [
        (2, None, {}),
        (2, "roc_auc", {"loss": "squared"}),
        (2, by_support, {"class_weight": "balanced"}),
        (3, "f1_macro", {"class_weight": {0: 3}, "kernel": "laplacian"}),
        (3, None, {"n_components": 64, "random_state": 3}),
    ],
)
def test_the_classifier_equals_a_grid_search(n_classes, scoring, options):
    search, y = {"cv": 3, "scoring": scoring}, LABELS[n_classes]
    ours = ClassifierCV(Cs=CS, gammas=GAMMAS, **search, **options).fit(X, y)
    theirs = GridSearchCV(Classifier(**options), {"C": CS, "gamma": GAMMAS}, **search).fit(X, y)
    assert_same_search(ours, theirs)
    assert {"C": ours.C_, "gamma": ours.gamma_} == theirs.best_params_
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))
    assert_array_equal(ours.Cs_, sorted(CS))


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(
    ("cv", "scoring", "alphas", "y"),
    [
        (3, None, ALPHAS, 1e5 + 1e3 * Y),
        (TimeSeriesSplit(3), "neg_mean_absolute_error", ALPHAS[:2], np.c_[Y, X[:, 0] ** 2]),
        (ShuffleSplit(2, random_state=0), by_support, ALPHAS, Y),
    ],
)
def test_the_regressor_equals_a_grid_search(cv, scoring, alphas, y, fit_intercept):
    search, options = {"cv": cv, "scoring": scoring}, {"fit_intercept": fit_intercept}
    ours = RidgeCV(alphas=alphas, gammas=GAMMAS, **search, **options).fit(X, y)
    theirs = GridSearchCV(Ridge(**options), {"alpha": alphas, "gamma": GAMMAS}, **search).fit(X, y)
    assert_same_search(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("routes", [False, True])
def test_groups_and_weights(routes):
    metadata = {"groups": np.arange(150) // 11, "sample_weight": WEIGHTS}
    with config_context(enable_metadata_routing=True):
        peer = KernelRidge(kernel="rbf").set_fit_request(sample_weight=True)
        peer.set_score_request(sample_weight=True)
        theirs = GridSearchCV(peer, {"alpha": ALPHAS, "gamma": GAMMAS}, cv=GroupKFold(3))
        theirs.fit(X, Y, **metadata)
    ours = RidgeCV(alphas=ALPHAS, gammas=GAMMAS, cv=GroupKFold(3), fit_intercept=False)
    with config_context(enable_metadata_routing=routes):
        assert_same_search(ours.fit(sp.csr_array(X), Y, **metadata), theirs)


@pytest.mark.parametrize("model", [ClassifierCV(Cs=2, gammas=2), RidgeCV(alphas=3, gammas=2)])
def test_the_default_folds_take_a_weight_for_copies(model):
    counts, y = np.arange(150) % 3, (Y > 0).astype(int)
    order = np.random.default_rng(0).permutation(counts.sum())
    copies = np.repeat(np.arange(150), counts)[order]
    expected = model.set_params(random_state=0).fit(X[copies], y[copies]).cv_results_
    found = model.fit(X, y, sample_weight=counts).cv_results_
    assert_allclose(found["mean_test_score"], expected["mean_test_score"], atol=1e-7)


def test_few_distinct_rows_are_split_among_the_folds():
    cells = np.arange(600)[:, None] % 6
    y = np.array([0, 1, 0, 1, 1, 0])[cells[:, 0]]
    assert ClassifierCV(Cs=2, gammas=2).fit(cells, y).best_score_ == 1


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear", 50 * Matern()])
def test_the_default_grid_follows_the_units(kernel):
    def predictions(unit, origin):
        model = RidgeCV(kernel=kernel, cv=3).fit(unit * X + origin, Y)
        return model.predict(unit * Q + origin)

    is_radial = kernel in ("rbf", "laplacian")
    unit = 1e3 if isinstance(kernel, str) else 1
    moved = predictions(unit, np.array([1e7, 0, -1e5]) * is_radial)
    assert_allclose(moved, predictions(1, 0), atol=1e-5)
    assert kernel in ("linear", "poly") or np.std(moved - truth(Q)) < truth(Q).std() / 2


def test_a_default_grid_goes_on_beyond_its_edge():
    x = np.random.default_rng(0).uniform(0, 100, (500, 1))
    model = RidgeCV(cv=KFold(3)).fit(x, np.sin(x[:, 0]))
    assert model.alpha_ < 1e-5
    assert model.gamma_ * x.var() > 32
    assert_allclose(model.predict(np.c_[5:95]), np.sin(np.r_[5:95]), atol=1e-3)


@pytest.mark.parametrize("scoring", [None, make_scorer(max_error, greater_is_better=False)])
def test_an_alpha_for_each_target(scoring):
    noises = np.geomspace(1e-3, 10, 40 if scoring is None else 4)
    y = truth(X)[:, None] + noises * np.random.default_rng(0).normal(size=(150, len(noises)))
    options = {"alphas": np.logspace(-4, 2, 4), "gammas": [0.3], "cv": 3, "scoring": scoring}
    model = RidgeCV(alpha_per_target=True, **options).fit(
        X, y, WEIGHTS if scoring is None else None
    )
    alone = [RidgeCV(**options).fit(X, t, WEIGHTS if scoring is None else None) for t in y.T[::3]]
    assert_array_equal(model.alpha_[::3], [own.alpha_ for own in alone])
    assert model.alpha_[0] < model.alpha_[-1]
    assert_allclose(model.predict(Q)[:, ::3].T, [own.predict(Q) for own in alone], atol=1e-6)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_many_targets_choose_by_generalised_cross_validation(fit_intercept):
    noises, alphas = np.geomspace(1e-2, 3, 40), np.logspace(-4, 2, 7)
    y = 3 + truth(X)[:, None] + noises * np.random.default_rng(0).normal(size=(150, 40))
    options = {"alphas": alphas, "gammas": [0.3], "fit_intercept": fit_intercept}
    model = RidgeCV(alpha_per_target=True, **options).fit(X, y)
    plain, errors = Ridge(gamma=0.3, fit_intercept=fit_intercept), []
    for alpha in alphas:
        left = np.eye(150) - plain.set_params(alpha=alpha).fit(X, np.eye(150)).predict(X)
        errors.append(np.sum((left @ y) ** 2, axis=0) / left.trace() ** 2)
    assert_array_equal(model.alpha_, alphas[np.argmin(errors, axis=0)])
    plain.set_params(alpha=model.alpha_).fit(X, y)
    assert_allclose(model.predict(Q), plain.predict(Q), atol=1e-6)
    assert_array_equal(model.support_, plain.support_)
    assert not np.shares_memory(model.support_vectors_, X)


def test_many_rows_get_few_full_fits_and_a_model_as_good(capsys):
    rows, y = problem(2100)
    model = ClassifierCV(cv=3, verbose=1, random_state=0).fit(rows, y > 0)
    results = model.cv_results_
    is_full = results["n_train_rows"] == 1400
    assert 1 <= is_full.sum() <= 5 < 25 <= len(is_full)
    best = results["rank_test_score"].argmin()
    assert results["mean_test_score"][best] >= results["mean_test_score"][is_full].max() - 1e-12
    assert not np.isnan([results[f"split{i}_test_score"][best] for i in range(3)]).any()
    ideal = np.mean((truth(Q) > 0) == (AT_Q > 0))
    assert model.score(Q, AT_Q > 0) > ideal - 0.01
    assert "1400 training rows" in capsys.readouterr().out


def test_the_regressor_on_many_rows():
    rows, y = problem(1600)
    grid = [Ridge(a, gamma=g, fit_intercept=True) for a in (0.01, 0.1) for g in (0.1, 0.3, 1)]
    models = RidgeCV(random_state=0), *grid
    ours, *errors = (np.std(model.fit(rows, y).predict(Q) - AT_Q) for model in models)
    assert ours < 1.02 * min(errors)


def test_workers_change_nothing():
    model = ClassifierCV(Cs=CS, gammas=GAMMAS, scoring=by_support, cv=2, random_state=0)
    expected = model.set_params(n_jobs=1).fit(X, LABELS[3]).predict_proba(Q)
    with parallel_config("threading", n_jobs=2):
        model.set_params(n_jobs=None).fit(X, LABELS[3])
    assert_allclose(model.predict_proba(Q), expected, atol=1e-6)


def test_folds_of_one_row():
    assert np.isfinite(RidgeCV(random_state=0).fit(X[:9], Y[:9]).best_score_)
    with pytest.raises(ValueError, match="NaN on every fold"):
        RidgeCV(alphas=1, gammas=1, cv=LeaveOneOut()).fit(X[:9], Y[:9])


def test_the_default_grid_suits_histograms():
    rng = np.random.default_rng(0)
    y = np.arange(240) % 2
    histograms = rng.dirichlet(np.ones(300), 240) * (1 + np.outer(y, np.arange(300) < 150))
    model = ClassifierCV(kernel="chi2", Cs=[10], cv=2).fit(histograms[:120], y[:120])
    assert model.score(histograms[120:], y[120:]) > 0.95


@pytest.mark.parametrize("blind", ["weights", "scorer"])
def test_splits_without_a_score_do_not_decide(blind):
    x = np.random.default_rng(0).uniform(0, 30, (4000, 1))
    y, weights = np.sin(x[:, 0]), np.arange(4000) < 1400
    splits = [(np.r_[:1200], np.r_[1400:4000]), (np.r_[:1200], np.r_[1200:1400])]

    def score(model, X, y):
        return model.score(X, y) if len(y) < 1000 else np.nan

    model = RidgeCV(alphas=[0.1], gammas=2, cv=splits, scoring=score if blind == "scorer" else None)
    model.fit(x, y, weights if blind == "weights" else None)
    assert model.best_score_ > 0.99


def test_a_time_series_is_tuned_on_its_longest_past():
    rows, y = problem(3600)
    splits = [(np.r_[:50], np.r_[50:2600]), (np.r_[:1200], np.r_[1200:3600])]
    results = RidgeCV(alphas=2, gammas=2, cv=splits, random_state=0).fit(rows, y).cv_results_
    assert np.isfinite(results["split1_test_score"]).all()
    assert results["n_train_rows"][results["rank_test_score"].argmin()] == 1200


def test_a_class_that_a_fold_lacks():
    y = np.where(np.arange(150) < 3, 5, LABELS[3])
    model = ClassifierCV(Cs=CS, gammas=GAMMAS, cv=KFold(3), scoring="neg_log_loss").fit(X, y)
    assert np.isfinite(model.cv_results_["mean_test_score"]).all()
    assert model.predict_proba(Q).shape == (2000, 4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ClassifierCV(Cs=[]), "Cs must be a count, or a list"),
        (ClassifierCV(Cs=1.5), "Cs must be a count, or a list"),
        (ClassifierCV(Cs=[1, -1]), "Each of Cs"),
        (ClassifierCV(Cs=0), "Cs, as a count"),
        (ClassifierCV(gammas=["wide"]), "Each of gammas"),
        (ClassifierCV(scoring="best"), "scoring must be"),
        (ClassifierCV(scoring=lambda *_: np.nan, Cs=1, gammas=1), "NaN on every fold"),
        (RidgeCV(alphas=[np.nan]), "Each of alphas"),
        (RidgeCV(alpha_per_target=True, scoring=by_support), "make_scorer"),
    ],
)
def test_bad_arguments(model, message):
    y = LABELS[3] if isinstance(model, ClassifierCV) else np.c_[Y, Y]
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not hasattr(model, "n_features_in_")


def test_no_argument_is_ignored_in_silence():
    with pytest.warns(UserWarning, match="gammas is ignored"):
        RidgeCV(kernel="linear", gammas=[1, 2]).fit(X, Y)
    with pytest.raises(ValueError, match="GroupKFold"):
        RidgeCV().fit(X, Y, groups=np.arange(150))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        RidgeCV().fit(X, Y, colours=np.arange(150))


@pytest.mark.parametrize("by_target", [False, True])
@pytest.mark.parametrize("scoring", ["neg_mean_squared_log_error", "neg_mean_poisson_deviance"])
def test_a_setting_whose_predictions_the_metric_refuses_ranks_last(scoring, by_target):
    prices = 100 * np.exp(np.column_stack([Y, -Y] if by_target else [Y])).squeeze()
    options = {"alphas": [1e-6, 1e3], "gammas": [0.5], "scoring": scoring, "cv": 3}
    model = RidgeCV(alpha_per_target=by_target, **options)
    assert_array_equal(model.fit(X, prices).alpha_, 1e3)
    assert np.isnan(model.cv_results_["mean_test_score"]).sum() == 1
    with pytest.raises(ValueError, match=r"less than|negative"):  # the targets' own fault
        model.fit(X, -prices)


@pytest.mark.parametrize("n_classes", LABELS)
def test_probabilities_agree_with_predict_far_from_all_rows(n_classes):
    model = ClassifierCV(Cs=[1], gammas=[1], fit_intercept=False, random_state=0)
    far = 5 * Q
    model.fit(X, LABELS[n_classes])
    assert_array_equal(model.classes_[model.predict_proba(far).argmax(axis=1)], model.predict(far))
