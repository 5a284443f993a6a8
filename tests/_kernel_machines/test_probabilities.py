"""The kernel classifiers' probabilities, against the true ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_estimator

from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelClassifierCV as ClassifierCV
from sklearn_triplespin._kernel_machines.probabilities import Link


def draw(chances, rng):
    return np.sum(rng.random((len(chances), 1)) > np.cumsum(chances, axis=1)[:, :-1], axis=1)


def problem(n_rows, offsets, seed=0):
    """Rows, labels, and the true probabilities of the classes."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 2))
    angles = 2 * np.pi * np.arange(len(offsets)) / len(offsets)
    chances = softmax(1.5 * X @ [np.cos(angles), np.sin(angles)] + offsets, axis=1)
    return X, draw(chances, rng), chances


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_planted_link_is_recovered(unit):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(40000, 1))
    chances = expit(np.where(scores < 0, 3, 1) * scores)
    link = Link.fit(unit * scores, draw(np.c_[1 - chances, chances], rng), np.ones(40000))
    assert_allclose(link.probabilities(unit * scores)[:, 1:], chances, atol=0.015)


@pytest.mark.parametrize("offsets", [[0, 0], [0, -5], [0, 0, 0, 0]])
@pytest.mark.parametrize(
    "model",
    [
        Classifier(gamma=0.1, probability=True),
        Classifier(gamma=0.1, loss="squared", C=0.01, probability=True),
        ClassifierCV(Cs=[0.1, 1], gammas=[0.1], cv=3),
    ],
)
def test_they_are_near_the_truth_and_agree_with_predict(model, offsets):
    model.set_params(random_state=0).fit(*problem(1200, offsets)[:2])
    Q, _, truth = problem(1000, offsets, seed=1)
    found = model.predict_proba(Q)
    assert np.mean(np.sum(truth * np.log(truth / found), axis=1)) < 0.025
    assert_allclose(found.sum(axis=1), 1)
    assert_array_equal(found.argmax(axis=1), model.predict(Q))
    assert_allclose(np.exp(model.predict_log_proba(Q)), found)


def test_a_model_that_only_remembers_is_not_sure():
    X, y, _ = problem(300, [0, 0])
    model = Classifier(gamma=1e3, C=1e3, probability=True, random_state=0)
    found = model.fit(np.vstack([X, X]), np.r_[y, y]).predict_proba(problem(300, [0, 0], 1)[0])
    assert np.median(abs(found - 0.5)) < 0.1


def test_class_weights_count_as_in_logistic_regression():
    X, y, truth = problem(1500, [0, -2])
    model = Classifier(gamma=0.1, class_weight={1: np.exp(2)}, probability=True, random_state=0)
    reweighted = truth * [1, np.exp(2)]
    errors = model.fit(X, y).predict_proba(X) - reweighted / reweighted.sum(axis=1, keepdims=True)
    assert np.mean(abs(errors)) < 0.05  # without the weights, 0.2


def test_nearly_constant_scores_give_the_share_of_the_class():
    X, y = np.random.default_rng(0).normal(size=(500, 2)), np.arange(500) % 10 == 0
    model = Classifier(loss="squared", C=1e-8, probability=True, random_state=0).fit(X, y)
    assert_allclose(model.predict_proba(X)[:, 1], 0.1, atol=0.02)


def test_small_weights_do_not_flatten_them():
    X, y, _ = problem(300, [0, 0, 0])
    expected = Classifier(probability=True, random_state=0).fit(X, y).predict_proba(X)
    model = Classifier(C=1e4, probability=True, random_state=0).fit(X, y, np.full(300, 1e-4))
    assert_allclose(model.predict_proba(X), expected, atol=1e-3)


def test_they_need_the_argument_at_the_fit():
    X, y, _ = problem(50, [0, 0])
    model = Classifier(probability=True, random_state=0).fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))
    scores = model.decision_function(X)
    model.set_params(probability=False).fit(X, y)
    assert not hasattr(model, "predict_proba")
    assert_array_equal(model.decision_function(X), scores)
    with pytest.raises(NotFittedError, match="without probability=True"):
        model.set_params(probability=True).predict_proba(X)


def test_the_checks_of_scikit_learn():
    check_estimator(Classifier(probability=True), on_skip=None)
