"""Folds and scorers, apart from any one estimator."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

from sklearn_triplespin._data.folds import ClassFold, training_samples
from sklearn_triplespin._data.samples import open_classes, open_numbers
from sklearn_triplespin._data.scoring import Scorer

rng = np.random.default_rng(0)
X, y, WEIGHTS = rng.standard_normal((40, 3)), rng.standard_normal(40), rng.random(40)


def test_training_samples_act_as_their_rows_alone():
    train = np.array([0, 1, 1, *range(5, 30)])
    fold = training_samples(open_numbers(X, y, WEIGHTS)[0], train)
    assert fold.X is X
    expected = Ridge().fit(X[train], y[train], WEIGHTS[train]).coef_
    np.testing.assert_allclose(Ridge().fit(fold.X, fold.y, fold.weights).coef_, expected)


def test_a_fold_counts_only_the_classes_that_it_has():
    labels = np.array(list("cabb") * 10)
    samples, classes = open_classes(X, labels, WEIGHTS)
    train = np.flatnonzero(labels != "b")
    fold = ClassFold.of(samples, classes.labels, train)
    np.testing.assert_array_equal(fold.classes.labels[fold.samples.y[train]], labels[train])
    np.testing.assert_allclose(fold.classes.totals, [WEIGHTS[1::4].sum(), WEIGHTS[::4].sum()])


def test_a_metric_scores_the_outputs_of_regressors():
    class PassesOn(RegressorMixin, BaseEstimator):
        def predict(self, outputs):
            return outputs

    test = np.arange(10, 25)
    scorer = Scorer("r2", {"sample_weight": WEIGHTS}).for_rows(test, len(y))
    outputs = X[test].T
    expected = [r2_score(y[test], output, sample_weight=WEIGHTS[test]) for output in outputs]
    assert scorer.score_outputs(PassesOn(), outputs, y[test]) == pytest.approx(expected)
