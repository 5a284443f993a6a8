"""The cross-validated kernel machines, and the classifiers' probabilities, in ONNX Runtime."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidgeCV,
)

from .runtime import DTYPES, export, load

X = np.random.default_rng(0).normal(size=(90, 3))
PLAIN = TripleSpinKernelClassifier(probability=True, random_state=0)


def labels(n_classes):
    return np.array([*"bac"])[X[:, :n_classes].argmax(axis=1)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "model",
    [
        PLAIN,
        TripleSpinKernelClassifierCV(Cs=[1, 5], gammas=1, n_components=40, random_state=0),
        make_pipeline(StandardScaler(), PLAIN),
        GridSearchCV(PLAIN, {"C": [1]}, cv=2),
        OneVsRestClassifier(PLAIN),
    ],
    ids=lambda model: type(model).__name__,
)
def test_labels_and_probabilities(model, n_classes, dtype):
    rows = X.astype(dtype)
    model.fit(rows, labels(n_classes))
    graph = export(model, rows, domains=("", "ai.onnx.ml"), options={"zipmap": False})
    found, probabilities = load(graph)(2 * rows)
    expected = model.predict_proba(2 * rows)
    assert_allclose(probabilities, expected, atol=1e-4)
    assert_array_equal(np.ravel(found), model.classes_[expected.argmax(axis=1)])


def test_raw_scores_on_request():
    model = PLAIN.fit(X, labels(3))
    scores = load(export(model, X, options={"raw_scores": True}))(X)[1]
    assert_allclose(scores, model.decision_function(X), atol=1e-9)


def test_the_regressor():
    model = TripleSpinKernelRidgeCV(alpha_per_target=True, gammas=1).fit(X, np.sin(X))
    assert_allclose(load(export(model, X))(2 * X)[0], model.predict(2 * X), atol=1e-6)
