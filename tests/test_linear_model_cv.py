"""The cross-validated path, against a grid search and against LogisticRegressionCV."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, UnsetMetadataPassedError
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import accuracy_score, get_scorer, log_loss, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_triplespin import NewtonSketchLogisticRegression as Single
from sklearn_triplespin import NewtonSketchLogisticRegressionCV as CV
from sklearn_triplespin._glm.problem import BlockHessian
from tests.common.results import assert_same, recorded

CS = [1.0, 0.02, 30.0]  # in no order
TIGHT = {"tol": 1e-9, "random_state": 0}
RNG = np.random.default_rng(0)
WEIGHTS, GROUPS = RNG.integers(3, size=150) * RNG.random(150), RNG.integers(7, size=150)


def problem(n_classes=2, n=150, d=6):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) + rng.standard_normal((n, 1))
    logits = X @ rng.standard_normal((d, n_classes)) * (2 / d) ** 0.5
    places = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return X, np.array(["pear", "fig", "plum", "date"])[places]


def grid_search(model, X, y, **metadata):
    """The search that ``model`` stands for, and its scores in the same shape."""
    shared = model.get_params().keys() & Single().get_params().keys()
    single = Single(**{name: getattr(model, name) for name in shared})
    if "weights" in metadata:
        single.set_fit_request(sample_weight="weights")
    grid = {"C": model.Cs, "l1_ratio": model.l1_ratios or [0]}
    search = GridSearchCV(single, grid, scoring=model.scoring, cv=model.cv, error_score="raise")
    search.fit(X, y, **metadata)
    scores = [search.cv_results_[f"split{i}_test_score"] for i in range(search.n_splits_)]
    return search, np.reshape(scores, (len(scores), len(model.Cs), -1)).swapaxes(1, 2)


def assert_as_grid_search(model, X, y, atol=1e-7):
    search, scores = grid_search(model, X, y)
    model.fit(X, y)
    assert_allclose(model.scores_, scores, rtol=0, atol=atol, strict=True)
    assert search.best_params_ == {"C": model.C_, "l1_ratio": model.l1_ratio_}
    assert_allclose(model.predict_proba(X), search.predict_proba(X), rtol=0, atol=100 * atol)


def nonzero_and_first_column(model, X, y):
    return model.score(X, y) + X[:, 0].mean() - np.abs(model.coef_).sum() / 100


def ignores_weights(model, X, y, sample_weight=None):
    """From scikit-learn 1.10 class_weight counts in the scores, but not in a grid search's."""
    return -log_loss(y, model.predict_proba(X), labels=model.classes_)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1_ratios": [1, 0, 0.5]},
        {"scoring": "f1_macro"},
        {"class_weight": "balanced", "scoring": ignores_weights},
        {"class_weight": {"fig": 3}, "scoring": ignores_weights},
        {"fit_intercept": False, "scoring": nonzero_and_first_column},
        {"solver": "sketch-cg", "sketch_size": 60, "cv": TimeSeriesSplit(2)},
        {"solver": "sketch", "sketch_size": 200},
        {"solver": "liblinear", "Cs": [np.inf, 0.1]},
        {"multi_class": "multinomial", "scoring": "accuracy"},
        {"cv": [(np.arange(200) ** 2 % 97, np.arange(130) % 53 + 97)]},  # rows repeat
    ],
    ids=lambda options: "-".join(options),
)
def test_scores_are_those_of_a_grid_search(options, n_classes):
    assert_as_grid_search(CV(**{"Cs": CS, "cv": 2} | TIGHT | options), *problem(n_classes))


@pytest.mark.parametrize("form", [sp.csr_array, np.asfortranarray, lambda X: X + 1e3])
def test_other_forms_of_data(form):
    X, y = problem(3)
    assert_as_grid_search(CV(Cs=CS, l1_ratios=[0, 1], cv=2, **TIGHT), form(X * (X > 0)), y)


@pytest.mark.parametrize(("n_classes", "n", "d"), [(2, 9000, 128), (3, 9000, 128), (2, 60, 400)])
def test_large_and_wide_data_at_the_default_tol(n_classes, n, d):
    model = CV(Cs=[1e-3, 0.01, 1], cv=2, solver="sketch-cg", random_state=0)
    assert_as_grid_search(model, *problem(n_classes, n, d), atol=1e-4)


@pytest.mark.parametrize("n_classes", [3, 4])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"multi_class": "ovr"}])
def test_a_fold_that_lacks_a_class_fits_the_others(n_classes, options):
    X, y = problem(n_classes)
    train, test = np.flatnonzero(y[:100] != "pear"), np.arange(100, 150)
    options = options | TIGHT | {"class_weight": {"fig": 2}}
    model = CV(Cs=CS, cv=[(train, test)], scoring=ignores_weights, **options).fit(X, y)
    for C, score in zip(CS, model.scores_.ravel(), strict=True):
        single = Single(C=C, **options).fit(X[train], y[train])
        P = np.zeros((len(test), n_classes))
        P[:, model.classes_ != "pear"] = single.predict_proba(X[test])
        assert score == pytest.approx(-log_loss(y[test], P), abs=1e-6)
    assert_as_grid_search(model.set_params(scoring="accuracy", class_weight=None), X, y)


def test_held_out_rows_of_one_class():
    X, y = problem(n=12)
    model = CV(Cs=[1], cv=LeaveOneOut(), **TIGHT).fit(X, y)
    single = LogisticRegression(tol=1e-10).fit(X[1:], y[1:])
    expected = single.predict_log_proba(X[:1])[0, single.classes_ == y[0]]
    assert_allclose(model.scores_[0, 0], expected, atol=1e-5)
    assert model.score(X[:1], y[:1]) < 0


def test_held_out_labels_do_not_reach_a_fit_that_stops_early():
    X, y = problem()
    model = CV(Cs=CS, cv=KFold(3), tol=0.5, random_state=0)
    other = np.concatenate([y[:50][::-1], y[50:]])
    assert_array_equal(model.fit(X, y).coefs_paths_[0], clone(model).fit(X, other).coefs_paths_[0])


def test_groups_and_weights_with_and_without_routing():
    X, y = problem(3)
    options = TIGHT | {"Cs": CS, "cv": GroupKFold(3)}
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_log_loss").set_score_request(sample_weight="other")
        model = CV(scoring=scorer, **options)
        for other in WEIGHTS[::-1], WEIGHTS:
            expected = grid_search(model, X, y, weights=WEIGHTS, other=other, groups=GROUPS)[1]
            model.fit(X, y, WEIGHTS, other=list(other), groups=GROUPS)
            assert_allclose(model.scores_, expected, atol=1e-7)
        loss = log_loss(y, model.predict_proba(X), sample_weight=WEIGHTS)
        assert model.score(X, y, other=WEIGHTS) == pytest.approx(-loss)
        named = CV(**options).set_fit_request(sample_weight=True)
        scaler = StandardScaler(with_std=False).set_fit_request(sample_weight=False)
        make_pipeline(scaler, named).fit(X, y, sample_weight=WEIGHTS, groups=GROUPS)
        assert_allclose(named.scores_, expected, atol=1e-7)
        with pytest.raises(UnsetMetadataPassedError):
            CV(scoring=scorer.set_score_request(sample_weight=None)).fit(X, y, WEIGHTS)
        with pytest.raises(TypeError, match="grups"):
            named.fit(X, y, grups=GROUPS)
    with pytest.raises(ValueError, match=r"groups.*enable_metadata_routing"):
        named.fit(X, y, groups=GROUPS)
    named.set_params(cv=list(GroupKFold(3).split(X, y, GROUPS))).fit(X, y, WEIGHTS)
    assert_allclose(named.scores_, expected, atol=1e-7)
    assert named.score(X, y, WEIGHTS) == pytest.approx(-loss)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        named.set_params(scoring=nonzero_and_first_column).fit(X, y, WEIGHTS)


def test_an_outer_search_routes_weights_to_fit_and_to_score():
    """LogisticRegressionCV's score takes no request, so the test of wrappers leaves this out."""
    X, y = problem(3)
    model, other, expected = CV(Cs=CS, cv=2, **TIGHT), WEIGHTS[::-1], []
    for train, test in KFold(3).split(X):
        fitted = clone(model).fit(X[train], y[train], WEIGHTS[train])
        expected.append(
            -log_loss(y[test], fitted.predict_proba(X[test]), sample_weight=other[test])
        )
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight="fitting").set_score_request(sample_weight="scoring")
        search = GridSearchCV(model, {}, cv=KFold(3)).fit(X, y, fitting=WEIGHTS, scoring=other)
    assert search.best_score_ == pytest.approx(np.mean(expected), abs=1e-9)


@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("l1_ratios", [None, np.array([0.2, 0.7])])
def test_the_attributes_are_those_of_scikit_learn(legacy, n_classes, refit, l1_ratios):
    if "use_legacy_attributes" not in LogisticRegressionCV().get_params():
        pytest.skip("an older scikit-learn")
    X, y = problem(n_classes)
    options = {"Cs": [0.1, 0.3, 1], "cv": 2, "scoring": "neg_log_loss", "solver": "saga"}
    options |= {"refit": refit, "use_legacy_attributes": legacy}
    options |= {} if l1_ratios is None else {"l1_ratios": l1_ratios}
    theirs = LogisticRegressionCV(max_iter=5000, **options, **TIGHT)
    recorded(theirs.fit, X, y)
    ours = pickle.loads(pickle.dumps(CV(**theirs.get_params()).fit(X, y)))
    names = ["C_", "Cs_", "scores_", "coefs_paths_", "coef_", "intercept_"]
    for name in names + ["l1_ratio_", "l1_ratios_"] * (l1_ratios is not None):
        assert_same(getattr(ours, name), getattr(theirs, name), 1e-5, name)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_mean_of_the_folds_keeps_a_class_that_comes_late(n_classes):
    X, y = problem(n_classes, n=300)
    early = np.flatnonzero(y != "fig")[:60]
    X, y = np.vstack([X[early], X]), np.append(y[early], y)
    model = CV(Cs=[1.0], cv=TimeSeriesSplit(5), refit=False, **TIGHT).fit(X, y)
    later = [Single(**TIGHT).fit(X[:n], y[:n]) for n in (120, 180, 240, 300)]
    assert_allclose(model.intercept_, np.mean([m.intercept_ for m in later], axis=0), atol=1e-6)


@pytest.mark.parametrize("scoring", ["neg_log_loss", "accuracy", make_scorer(accuracy_score)])
def test_folds_without_weight(scoring):
    (X, y), weights = problem(), np.arange(150) >= 50
    model = CV(Cs=CS, cv=KFold(3), scoring=scoring).fit(X, y, weights)
    assert_array_equal(np.isnan(model.scores_).all(axis=(1, 2)), [True, False, False])
    with pytest.raises(ValueError, match="split 0 all have a sample_weight of 0"):
        model.set_params(cv=TimeSeriesSplit(2)).fit(X, y, weights)


def test_a_metric_that_takes_no_weights():
    X, y = problem()
    model = CV(Cs=[1.0], cv=KFold(2), scoring=make_scorer(lambda a, b: np.mean(a == b)), **TIGHT)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(X, y, WEIGHTS)
    single = Single(**TIGHT).fit(X[75:], y[75:], WEIGHTS[75:])
    assert model.scores_[0].item() == single.score(X[:75], y[:75])


def test_a_scorer_sees_the_penalty_that_it_scores():
    model = CV(Cs=CS, l1_ratios=[0, 0.5], cv=2, scoring=lambda m, X, y: m.C + m.l1_ratio)
    assert_allclose(model.fit(*problem()).scores_[1], np.add.outer([0, 0.5], CS))


def test_a_scorer_may_call_score():
    X, y = problem()
    model = CV(Cs=CS, scoring=lambda m, X, y: m.score(X, y) - 1).fit(X, y)
    assert model.score(X, y) == accuracy_score(y, model.predict(X)) - 1


def test_strengths_in_place_of_their_inverses():
    X, y = problem()
    by_C = CV(Cs=[0.01, 0.5, np.inf], **TIGHT).fit(X, y)
    model = CV(alphas=[100, 2, 0], **TIGHT).fit(X, y)
    assert_array_equal(model.scores_, by_C.scores_)
    assert_array_equal(by_C.alphas_, [100, 2, 0])
    best = model.scores_[:, 0].argmax(axis=1)
    assert model.alpha_ == [100, 2, 0][model.scores_.sum(axis=0).argmax()]
    model.set_params(refit=False).fit(X, y)
    assert model.alpha_ == pytest.approx(model.alphas_[best].mean())
    assert_allclose(CV(alphas=3).fit(X, y).alphas_, [1e4, 1, 1e-4])
    with pytest.raises(ValueError, match="Cs and alphas both"):
        CV(Cs=3, alphas=3).fit(X, y)


def test_the_default_arguments_of_scikit_learn():
    X, y = problem()
    theirs = LogisticRegressionCV(tol=1e-8, solver="newton-cholesky")
    ours = CV(**theirs.get_params()).fit(X, y)
    recorded(theirs.fit, X, y)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_the_default_grid():
    assert_allclose(CV().fit(*problem()).Cs_, np.logspace(-4, 4, 10))


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "dask"])
def test_any_back_end_of_joblib_gives_the_same(backend, request):
    X, y = problem()
    model = CV(Cs=CS, l1_ratios=[0, 1], cv=2, solver="sketch-cg", sketch_size=60, random_state=0)
    expected = model.fit(X, y).coefs_paths_
    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        client = distributed.Client(processes=False, n_workers=2, dashboard_address="127.0.0.1:0")
        request.addfinalizer(client.close)
    with joblib.parallel_config(backend=backend):
        assert_array_equal(model.set_params(n_jobs=2, verbose=1).fit(X, y).coefs_paths_, expected)


@pytest.mark.parametrize("n_jobs", [1, 4])
def test_the_folds_share_one_copy(n_jobs):
    X, y = problem(n=24000, d=400)
    tracemalloc.start()
    CV(Cs=[1e-4, 1e-3], cv=4, solver="exact", tol=0.1, n_jobs=n_jobs).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_a_path_reuses_its_sketches(monkeypatch, l1_ratio):
    sizes, sketch = [], BlockHessian.sketched_gram
    monkeypatch.setattr(BlockHessian, "sketched_gram", lambda *a: sizes.append(a[1]) or sketch(*a))
    model = CV(Cs=20, l1_ratios=[l1_ratio], cv=2, solver="sketch-cg", sketch_size=1000)
    model.set_params(random_state=0).fit(*problem(n=4000, d=40))
    assert 0 < len(sizes) < model.scores_.size / 2


def test_progress(capsys):
    CV(Cs=3, cv=2).fit(*problem())
    assert capsys.readouterr() == ("", "")
    CV(Cs=3, cv=2, verbose=1).fit(*problem())
    out, err = capsys.readouterr()
    assert not out
    assert "6/6" in err or "6 of 6 fits" in err


def test_one_warning_for_all_fits_that_stop_short():
    with pytest.warns(ConvergenceWarning, match="max_iter=1 ") as caught:
        CV(max_iter=1).fit(*problem())
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("refit", [True, False])
def test_scores_that_are_nan(refit):
    X, y = problem()

    def scoring(model, X, y):
        size = np.abs(model.coef_).sum()
        return size if len(y) == 37 and size < limit else np.nan

    limit = np.abs(Single(C=0.1).fit(X, y).coef_).sum()
    model = CV(Cs=[1e-3, 0.01, 100], cv=KFold(4), scoring=scoring, refit=refit).fit(X, y)
    assert model.C_ == 0.01
    limit, before = 0, model.coef_
    with pytest.raises(ValueError, match="NaN on every fold"):
        model.fit(X, y)
    assert model.coef_ is before
