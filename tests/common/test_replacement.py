"""Code written for the class that we replace runs when only the class's name changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import ParameterGrid
from sklearn.neighbors import KNeighborsTransformer
from sklearn.random_projection import GaussianRandomProjection
from sklearn.svm import SVR

import sklearn_triplespin as ts
from tests.common.results import recorded

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 5))
Y = np.digitize(X[:, 0] + RNG.standard_normal(40), [-0.3, 1])
WIDE = RNG.standard_normal((6, 2000))


def probabilities(model):
    return model.fit(X, Y).predict_proba(X)


def intervals(model):
    return model.fit(X, np.sin(X[:, 0]) + Y).predict(X + 0.3, return_std=True)


def predictions(model):
    return model.fit(X, np.sin(X[:, 0]) + Y).predict(X + 0.3)


def graph(model):
    return model.fit_transform(X).toarray()


def gram(model):
    Z = model.fit_transform(X)
    return Z @ Z.T


def relative_gram(model):
    Z = model.fit_transform(WIDE)
    return np.append(Z @ Z.T / WIDE.shape[1], model.n_components_)


# Theirs: ours, what is compared, within what, and the grids that users write.
SWAPS = {
    LogisticRegression(random_state=0): (
        ts.NewtonSketchLogisticRegression,
        probabilities,
        1e-3,
        [
            {"C": [0.1, 10], "class_weight": [None, "balanced"], "fit_intercept": [True, False]},
            {"penalty": ["l2", None], "solver": ["lbfgs", "newton-cg", "newton-cholesky"]},
            {"solver": ["sag", "saga"], "max_iter": [5000], "tol": [1e-6], "n_jobs": [-1]},
        ],
    ),
    LogisticRegressionCV(Cs=[0.01, 1], tol=1e-8, random_state=0): (
        ts.NewtonSketchLogisticRegressionCV,
        probabilities,
        1e-3,
        [
            {"cv": [3], "scoring": [None, "neg_log_loss"], "refit": [True, False]},
            {"penalty": ["l2"], "solver": ["newton-cg"], "fit_intercept": [True, False]},
            {
                "penalty": ["elasticnet"],
                "l1_ratios": [[0.5, 1]],
                "solver": ["saga"],
                "max_iter": [5000],
            },
        ],
    ),
    GaussianProcessRegressor(RBF(), random_state=0): (
        ts.TripleSpinGaussianProcessRegressor,
        intervals,
        1e-4,
        [
            {"alpha": [0.1, np.linspace(0.1, 1, 40)], "normalize_y": [False, True]},
            {"kernel": [1.0 * Matern() + WhiteKernel()], "n_restarts_optimizer": [0, 1]},
            {"kernel": [None], "optimizer": [None], "copy_X_train": [False], "n_targets": [1]},
        ],
    ),
    SVR(): (
        ts.TripleSpinSVR,
        predictions,
        5e-3,
        [
            {"C": [0.1, 10], "epsilon": [0, 0.5], "gamma": ["auto", 0.5]},
            {"kernel": ["linear", "poly"], "degree": [2], "coef0": [1.0], "tol": [1e-5]},
            {"shrinking": [False], "cache_size": [1000], "max_iter": [10000]},
        ],
    ),
    RBFSampler(n_components=20000, random_state=0): (
        ts.TripleSpinRandomFeatures,
        gram,
        0.05,
        [{"gamma": [0, 0.1, "scale"]}],
    ),
    GaussianRandomProjection(random_state=0): (
        ts.TripleSpinProjection,
        relative_gram,
        0.3,
        [
            {
                "n_components": ["auto", 400],
                "eps": [0.2],
                "compute_inverse_components": [False, True],
            }
        ],
    ),
    KNeighborsTransformer(): (
        ts.CrossPolytopeNeighbors,
        graph,
        1e-6,
        [
            {"n_neighbors": [1, 7], "mode": ["distance", "connectivity"]},
            {"algorithm": ["ball_tree", "kd_tree", "brute"], "leaf_size": [10], "n_jobs": [-1]},
            {"metric": ["euclidean", "l2", "cosine"]},
        ],
    ),
}
each_swap = pytest.mark.parametrize("theirs", SWAPS, ids=lambda theirs: type(theirs).__name__)


@each_swap
def test_their_parameters_and_their_grids_give_their_answer(theirs):
    kind, outcome, atol, grids = SWAPS[theirs]
    ours = kind(**theirs.get_params(deep=False))
    known = [grid for grid in grids if grid.keys() <= theirs.get_params().keys()]
    for setting in ParameterGrid([{}, *known]):
        expected, _ = recorded(outcome, clone(theirs).set_params(**setting))
        found = outcome(clone(ours).set_params(**setting))
        assert_allclose(found, expected, rtol=0, atol=atol, err_msg=str(setting))


def test_a_penalty_given_by_position():
    expected = probabilities(LogisticRegression(tol=1e-10))
    assert_allclose(probabilities(ts.NewtonSketchLogisticRegression("l2")), expected, atol=1e-4)


def test_weight_on_one_class_alone():
    weights = (Y == 1) * 1.0  # as a bootstrap sample of two unequal classes may have
    ours, theirs = (
        kind(tol=1e-8).fit(X, Y == 1, weights).predict_proba(X)
        for kind in (ts.NewtonSketchLogisticRegression, LogisticRegression)
    )
    assert_allclose(ours, theirs, atol=1e-4)


def test_gradient_boosting_of_two_classes_starts_from_a_logistic_model():
    ours, theirs = (
        GradientBoostingClassifier(init=kind(tol=1e-6), n_estimators=2, max_depth=1)
        .fit(X, Y == 0)
        .predict_proba(X)
        for kind in (ts.NewtonSketchLogisticRegression, LogisticRegression)
    )
    assert_allclose(ours, theirs, atol=1e-3)


def test_the_number_of_neighbours_may_wait_for_the_query():
    ours, theirs = (
        kind(n_neighbors=None, metric="euclidean").fit(X).kneighbors(X, 3)
        for kind in (ts.CrossPolytopeNeighbors, KNeighborsTransformer)
    )
    assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("metric", ["minkowski", "cosine"])
def test_a_fitted_index_names_its_metric(metric):
    ours = ts.CrossPolytopeNeighbors(metric=metric).fit(X)
    theirs = KNeighborsTransformer(metric=metric).fit(X)
    assert ours.effective_metric_ == theirs.effective_metric_
    assert ours.effective_metric_params_ == theirs.effective_metric_params_


each_projection = pytest.mark.parametrize(
    "kind", [ts.TripleSpinProjection, GaussianRandomProjection]
)


@each_projection
@pytest.mark.parametrize("n_features", [17, 32, 48, 65])
def test_a_projection_to_as_many_columns_loses_nothing(kind, n_features):
    data = WIDE[:, :n_features]
    for seed in range(20):
        projection = kind(n_features, random_state=seed).fit(data)
        assert_allclose(projection.inverse_transform(projection.transform(data)), data, atol=1e-6)


@each_projection
@pytest.mark.parametrize(("n_features", "n_components"), [(10, 1), (30, 2), (100, 2)])
def test_a_narrow_projection_sees_every_feature(kind, n_features, n_components):
    for seed in range(40):
        images = kind(n_components, random_state=seed).fit_transform(np.eye(n_features))
        assert np.linalg.norm(images, axis=1).min() > 1e-9, seed
