"""Linear models on the features of a learnt kernel, beside those of gamma="scale"."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier, RidgeCV
from sklearn.metrics import average_precision_score, root_mean_squared_error, zero_one_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_triplespin import TripleSpinRandomFeatures

from .measure import timed
from .regression_tables import Table, real
from .results import record

WIDTH, SEEDS = 2048, (0, 1, 2)
COLUMNS = "learnt", "scale", "ratio", "worst seed", "seconds to learn"
# The share of the training rows that a rare class is left with.
RARE_SHARE = 0.01
# From a fitted model, the test features and their targets.
Error = Callable[[Any, Any, Any], float]


def _with_rare_class(table: Table) -> Table:
    """The second class against the rest. The test rows keep all of it, for a steadier score."""
    X, y, X_test, y_test = table._replace(y=table.y == 1, y_test=table.y_test == 1)
    kept = np.random.default_rng(0).random(len(y)) < np.where(
        y, RARE_SHARE * np.sum(~y) / y.sum(), 1
    )
    return Table(X[kept], y[kept], X_test, y_test)


def _rmse(model: Any, Z: Any, y: Any) -> float:
    return float(root_mean_squared_error(y, model.predict(Z)) / y.std())


def _wrong(model: Any, Z: Any, y: Any) -> float:
    return float(zero_one_loss(y, model.predict(Z)))


def _imprecision(model: Any, Z: Any, y: Any) -> float:
    return 1 - float(average_precision_score(y, model.decision_function(Z)))


def _compare(label: str, table: Table, models: list[Any], error: Error) -> None:
    """Means over the seeds. Only the plain kernel gets a standardised X."""
    errors, seconds = np.empty((2, len(models), len(SEEDS))), np.empty((2, len(SEEDS)))
    for s, seed in enumerate(SEEDS):
        common = {"n_components": WIDTH, "random_state": seed}
        learnt = TripleSpinRandomFeatures(kernel="learn", **common)
        plain = make_pipeline(StandardScaler(), TripleSpinRandomFeatures(gamma="scale", **common))
        for f, features in enumerate([learnt, plain]):
            seconds[f, s] = timed(lambda: features.fit(table.X, table.y))[0]  # noqa: B023
            Z, Z_test = features.transform(table.X), features.transform(table.X_test)
            errors[f, :, s] = [error(m.fit(Z, table.y), Z_test, table.y_test) for m in models]
    for model, ours, theirs in zip(models, *errors, strict=True):
        ratios = ours.mean() / theirs.mean(), (ours / theirs).max()
        cells = ours.mean(), theirs.mean(), *ratios, seconds[0].mean()
        figures = dict(zip(COLUMNS, cells, strict=True))
        record("learnt_features", f"{label}, {type(model).__name__}", figures)


def bench_learnt_features(data: Path | None) -> None:
    """Test errors on 2048 features, with kernel="learn" and with gamma="scale", over the deviation
    of y."""
    for name in "pol", "kin40k":
        _compare(name, real(data, name), [Ridge(), RidgeCV()], _rmse)


def bench_learnt_classes(data: Path | None) -> None:
    """The same for labels: the share that is wrong, or for a rare class 1 less the average
    precision."""
    classifiers = [RidgeClassifier(), LogisticRegression(max_iter=1000)]
    for name in "magic", "letter":
        table = real(data, name)
        _compare(name, table, classifiers, _wrong)
        _compare(f"{name}, a rare class", _with_rare_class(table), classifiers, _imprecision)
