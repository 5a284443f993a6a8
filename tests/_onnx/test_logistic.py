"""The logistic models in ONNX Runtime, against our own output and LogisticRegression's graph."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import NewtonSketchLogisticRegression, NewtonSketchLogisticRegressionCV

from .runtime import DTYPES, assert_close, export, load, rows

PLAIN = {"zipmap": False}


def assert_classifier_exports(model, X):
    run = load(export(model, X, options=PLAIN))
    labels, probabilities = run(X)
    assert probabilities.dtype == X.dtype
    assert_close(labels, model.predict(X))
    assert_close(probabilities, model.predict_proba(X))
    assert [output.shape for output in run(X[:0])] == [(0,), (0, len(model.classes_))]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("fitted", DTYPES)
@pytest.mark.parametrize(
    "classes", [[False, True], ["no", "ÿes"], [2.0, -1.0, 5.0], [2**40, 3, -1], [*"cabd"]], ids=str
)
@pytest.mark.parametrize(
    "model",
    [
        NewtonSketchLogisticRegression(),
        NewtonSketchLogisticRegression(solver="liblinear"),
        NewtonSketchLogisticRegression(multi_class="multinomial", fit_intercept=False),
        NewtonSketchLogisticRegressionCV(Cs=[1, 2], cv=2),
    ],
    ids=str,
)
def test_labels_and_probabilities(model, classes, fitted, dtype):
    X = rows(4, fitted)
    assert_classifier_exports(model.fit(X, np.resize(classes, len(X))), X.astype(dtype))


@pytest.mark.parametrize(("multi_class", "n_classes"), [("ovr", 3), ("multinomial", 2)])
def test_the_link_is_the_fitted_one(multi_class, n_classes):
    X = rows(4)
    model = NewtonSketchLogisticRegression(multi_class=multi_class)
    model.fit(X, np.arange(30) % n_classes).set_params(multi_class="auto")
    assert_classifier_exports(model, X)
    model.intercept_ = model.intercept_ - 1000  # every sigmoid underflows
    assert_classifier_exports(model, X)


def test_sparse_and_edited_coefficients():
    X = rows(4)
    model = NewtonSketchLogisticRegression(l1_ratio=1).fit(X, X[:, 0] > 0)
    assert_classifier_exports(model.sparsify(), X)
    model.intercept_ = np.array([np.inf])
    assert_classifier_exports(model, X)
    model = NewtonSketchLogisticRegression()
    model.coef_, model.intercept_, model.classes_ = X[:3].tolist(), 0, np.arange(3)
    assert_classifier_exports(model, X)
    model.classes_ = np.arange(4)
    with pytest.raises(ValueError, match="a row for each class"):
        export(model, X)


def as_array(output):
    return np.array([[*row.values()] for row in output]) if isinstance(output, list) else output


@pytest.mark.parametrize("classes", [[4, 9], [*"abc"]], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zipmap": "columns"},
        {"nocl": True},
        PLAIN | {"nocl": True},
        PLAIN | {"raw_scores": True},
        PLAIN | {"output_class_labels": True},
    ],
    ids=str,
)
def test_options_mean_what_they_do_for_logistic_regression(options, classes):
    X = rows(4, np.float32)
    y = np.resize(classes, len(X))
    ours, theirs = NewtonSketchLogisticRegression().fit(X, y), LogisticRegression().fit(X, y)
    theirs.coef_, theirs.intercept_ = ours.coef_, ours.intercept_
    found, expected = (
        export(model, X, ("", "ai.onnx.ml"), options=options) for model in (ours, theirs)
    )
    assert found.graph.output == expected.graph.output
    for one, other in zip(load(found)(X), load(expected)(X), strict=True):
        assert_close(as_array(one), as_array(other), 1e-5)


@pytest.mark.parametrize("wrap", [clone, make_pipeline, lambda m: GridSearchCV(m, {}, cv=2)])
def test_zipmap_of_float64_rows(wrap):
    X = rows(4)
    model = wrap(NewtonSketchLogisticRegression()).fit(X, X[:, 0] > 0)
    dictionaries = load(export(model, X, ("", "ai.onnx.ml")))(X)[1]
    assert_close(as_array(dictionaries), model.predict_proba(X), 1e-6)


@pytest.mark.parametrize("wrap", [lambda m: GridSearchCV(m, {}, cv=2), OneVsRestClassifier])
def test_raw_scores_of_a_wrapper(wrap):
    X = rows(4)
    model = wrap(NewtonSketchLogisticRegression()).fit(X, np.arange(30) % 3)
    run = load(export(model, X, ("", "ai.onnx.ml"), options=PLAIN | {"raw_scores": True}))
    assert_close(run(X)[1], model.decision_function(X))


def test_labels_that_onnx_lacks():
    X = rows(4)
    model = NewtonSketchLogisticRegression().fit(X, X[:, 0] > 0)
    model.classes_ = np.array([1, 2**63], np.uint64)
    with pytest.raises(ValueError, match="nocl=True"):
        export(model, X, options=PLAIN)
    labels = load(export(model, X, options=PLAIN | {"nocl": True}))(X)[0]
    assert_close(model.classes_[labels], model.predict(X))


def test_no_label_for_a_row_that_is_not_finite():
    X = rows(4)
    run = load(export(NewtonSketchLogisticRegression().fit(X, X[:, 0] > 0), X, options=PLAIN))
    X[2, 2] = np.nan
    with pytest.raises(Exception, match="X_has_NaN_or_infinity"):
        run(X)
