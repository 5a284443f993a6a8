"""The folds' scores, against the metrics themselves and against LogisticRegressionCV."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context, metrics
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import get_scorer, get_scorer_names, make_scorer

from sklearn_triplespin import NewtonSketchLogisticRegression as Single
from sklearn_triplespin import NewtonSketchLogisticRegressionCV as CV
from tests.common.results import recorded

RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.standard_normal((160, 3)), RNG.random(160) + 0.1
SIGNAL = X[:, 0] + RNG.standard_normal(160)
TWO, FOUR = np.digitize(SIGNAL, [0.6]), np.digitize(SIGNAL, [-1, 0, 1])
TRAIN, TEST = np.arange(90), np.arange(90, 160)
TIGHT = {"tol": 1e-10}
LABELS = [[1, 2], [-1, 1], [False, True], ["no", "yes"], [0.0, 7.0]]
REGRESSION = ("error", "deviance", "r2", "variance")
NAMES = [n for n in get_scorer_names() if not any(w in n for w in (*REGRESSION, "_samples"))]
HAS_ALPHAS = "alphas" in LogisticRegressionCV().get_params()

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning"),
    pytest.mark.filterwarnings("ignore:.* will result in a perfect score"),
]


def fold_score(scoring, y, test=TEST, weights=None, **options):
    model = CV(Cs=[1.0], cv=[(TRAIN, test)], scoring=scoring, **TIGHT, **options)
    return model.fit(X, y, weights).scores_.item()


def fitted(y, weights=None, **options):
    return Single(**TIGHT, **options).fit(X[TRAIN], y[TRAIN], weights)


@pytest.mark.parametrize("labels", LABELS, ids=str)
@pytest.mark.parametrize("form", [str, get_scorer])
@pytest.mark.parametrize("name", NAMES)
def test_any_two_labels_score_as_0_and_1_do(name, form, labels):
    expected = get_scorer(name)(fitted(TWO), X[TEST], TWO[TEST])
    assert fold_score(form(name), np.array(labels)[TWO]) == pytest.approx(expected, abs=1e-8)


def share_found(y, predicted, pos_label=1, sample_weight=None):
    return np.average(predicted == pos_label, weights=(y == pos_label) * sample_weight)


@pytest.mark.parametrize("labels", LABELS, ids=str)
@pytest.mark.parametrize("place", [None, 0, 1])
@pytest.mark.parametrize(
    ("metric", "method"),
    [
        (metrics.recall_score, "predict"),
        (share_found, "predict"),
        (metrics.brier_score_loss, "predict_proba"),
        (metrics.average_precision_score, "predict_proba"),
        (metrics.average_precision_score, "decision_function"),
    ],
)
@pytest.mark.pairwise
def test_the_positive_class_is_the_second_unless_the_scorer_names_one(
    metric, method, place, labels
):
    own = {} if place is None else {"pos_label": labels[place]}
    scorer = make_scorer(metric, response_method=method, **own)
    positive = ((1 if place is None else place) == TWO).astype(int)
    response = getattr(fitted(positive, WEIGHTS[TRAIN]), method)(X[TEST])
    response = response[:, 1] if response.ndim == 2 else response
    expected = metric(positive[TEST], response, sample_weight=WEIGHTS[TEST])
    assert fold_score(scorer, np.array(labels)[TWO], weights=WEIGHTS) == pytest.approx(expected)


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]], ids=str)
def test_a_metric_keeps_a_default_pos_label_of_its_own(labels):
    def mean_probability(y, probabilities, pos_label=labels[0]):
        return probabilities[y == pos_label].mean()

    y = np.array(labels)[TWO]
    expected = mean_probability(y[TEST], fitted(y).predict_proba(X[TEST])[:, 0])
    scorer = make_scorer(mean_probability, response_method="predict_proba")
    assert fold_score(scorer, y) == pytest.approx(expected)
    expected = metrics.recall_score(y[TEST], fitted(y).predict(X[TEST]), pos_label=labels[0])
    scorer = make_scorer(partial(metrics.recall_score, pos_label=labels[0]))
    assert fold_score(scorer, y) == pytest.approx(expected)


def test_metrics_and_callables_see_the_true_labels():
    def missed(labels, predictions):
        return np.sum((labels == "yes") & (predictions == "no"))

    y = np.array(["no", "yes"])[TWO]
    expected = missed(y[TEST], fitted(y).predict(X[TEST]))
    assert expected > 0
    assert fold_score(make_scorer(missed), y) == expected
    assert fold_score(lambda model, X, y: missed(y, model.predict(X)), y) == expected


@pytest.mark.parametrize("labels", [[1, 2, 3, 4], ["a", "b", "c", "d"]], ids=str)
@pytest.mark.parametrize(
    ("scoring", "metric", "method"),
    [
        ("f1_macro", partial(metrics.f1_score, average="macro"), "predict"),
        ("roc_auc_ovo", partial(metrics.roc_auc_score, multi_class="ovo"), "predict_proba"),
        ("top_k_accuracy", metrics.top_k_accuracy_score, "decision_function"),
        (
            make_scorer(metrics.log_loss, response_method="predict_proba"),
            metrics.log_loss,
            "predict_proba",
        ),
    ],
)
def test_held_out_rows_that_lack_a_class(scoring, metric, method, labels):
    y, test = np.array(labels)[FOUR], TEST[FOUR[TEST] != 1]
    expected = metric(y[test], getattr(fitted(y), method)(X[test]), labels=labels)
    assert fold_score(scoring, y, test) == pytest.approx(expected)


def test_a_scorer_keeps_its_own_labels():
    scorer = make_scorer(metrics.f1_score, labels=[0, 3], average="macro")
    assert fold_score(scorer, FOUR) == pytest.approx(scorer(fitted(FOUR), X[TEST], FOUR[TEST]))


def test_a_metric_that_fails_raises_its_own_error():
    with pytest.raises(ValueError, match="pos_label=maybe is not a valid label"):
        fold_score(make_scorer(metrics.f1_score, pos_label="maybe"), np.array(["no", "yes"])[TWO])


@pytest.mark.parametrize("request_", [True, False, "other"])
@pytest.mark.parametrize("class_weight", [None, {1: 1, 2: 5}])
def test_routed_weights_beside_the_positive_class(class_weight, request_):
    y = TWO + 1
    both = WEIGHTS * np.where(y == 2, 5, 1) if class_weight and HAS_ALPHAS else WEIGHTS
    weights = {True: both, False: np.ones(160), "other": WEIGHTS[::-1]}[request_]
    predicted = fitted(y, WEIGHTS[TRAIN], class_weight=class_weight).predict(X[TEST])
    expected = metrics.f1_score(y[TEST], predicted, pos_label=2, sample_weight=weights[TEST])
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(metrics.f1_score).set_score_request(sample_weight=request_)
        model = CV(Cs=[1], cv=[(TRAIN, TEST)], scoring=scorer, class_weight=class_weight, **TIGHT)
        model.fit(X, y, WEIGHTS, **({"other": weights} if request_ == "other" else {}))
    assert model.scores_.item() == pytest.approx(expected)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "f1"])
def test_class_weight_counts_in_the_scores_as_in_the_installed_release(scoring, weights):
    options = {"Cs": [1.0], "cv": [(TRAIN, TEST)], "class_weight": {1: 1, 2: 6}}
    theirs = LogisticRegressionCV(scoring=scoring, solver="newton-cholesky", **TIGHT, **options)
    if "use_legacy_attributes" not in theirs.get_params():
        pytest.skip("an older scikit-learn")
    recorded(theirs.set_params(use_legacy_attributes=False).fit, X, TWO + 1, weights)
    ours = CV(scoring=scoring, **TIGHT, **options).fit(X, TWO + 1, weights)
    assert_allclose(ours.scores_, theirs.scores_, atol=1e-6)


@pytest.mark.parametrize("grid", [{}, {"alphas": 10}, {"alphas": 9}, {"Cs": 9}], ids=str)
def test_the_mean_penalty_without_a_refit(grid):
    model = CV(refit=False, **grid, **TIGHT).fit(X, TWO)
    best = model.scores_[:, 0].argmax(axis=1)
    assert len(set(best)) > 1
    if grid == {"alphas": 9} or (HAS_ALPHAS and "Cs" not in grid):
        assert model.alpha_ == pytest.approx(model.alphas_[best].mean())
    else:
        assert pytest.approx(model.Cs_[best].mean()) == model.C_


def test_balanced_classes_with_sample_weights():
    shares = np.bincount(TWO, WEIGHTS)[TWO] if HAS_ALPHAS else 1
    model = fitted(TWO, WEIGHTS[TRAIN], class_weight="balanced")
    expected = model.score(X[TEST], TWO[TEST], (WEIGHTS / shares)[TEST])
    found = fold_score("accuracy", TWO, weights=WEIGHTS, class_weight="balanced")
    assert found == pytest.approx(expected)
