"""The cells of logistic regression. Their reference is the peer, made to reach its optimum."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from sklearn_triplespin import NewtonSketchLogisticRegression, NewtonSketchLogisticRegressionCV

from .cell import Cell, Scores, class_scores
from .tables import Split, dense

# The peer's solvers fail on a column with a far larger standard deviation. The penalty on such a
# column is negligible, so shrinking it to this one hardly moves the optimum.
_MOST_SPREAD = 1e3
# Beyond so many columns, the peer's Newton solver is too slow.
_MOST_NEWTON_COLUMNS = 500
# Before scikit-learn 1.8, l1_ratio counts only if the penalty is named.
_ELASTIC_NET = {"penalty": "elasticnet"} if LogisticRegression().l1_ratio is None else {}


def well_conditioned(split: Split) -> Split:
    """In float64 and centred, which the free intercept undoes. Sparse counts need neither."""
    if sp.issparse(split.X) and split.X.max() < _MOST_SPREAD:
        return split._replace(X=split.X.astype(np.float64))
    X, X_test = dense(split.X), dense(split.X_test)
    mean, scale = X.mean(axis=0), np.maximum(X.std(axis=0) / _MOST_SPREAD, 1)
    return split._replace(X=(X - mean) / scale, X_test=(X_test - mean) / scale)


class LogisticCell(Cell):
    family = "logistic"

    def ours(self, split: Split) -> Any:
        return NewtonSketchLogisticRegression(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        shared = {name: value for name, value in self.params.items() if name != "solver"}
        model = LogisticRegression(random_state=0, **shared)
        return model.set_params(solver="saga", **_ELASTIC_NET) if model.l1_ratio else model

    def use(self, model: Any, split: Split) -> Any:
        model.fit(split.X, split.y)
        return model.decision_function(split.X_test), model.predict_proba(split.X_test)

    def scores(self, output: Any, split: Split) -> Scores:
        decisions, probabilities = output
        errors = probabilities - np.eye(probabilities.shape[1])[split.y_test.astype(int)]
        brier = np.mean(np.sum(errors**2, axis=1)) / 2
        return class_scores(decisions, split.y_test, self.table) | {"1-Brier": 1 - brier}

    def reference(self, split: Split) -> Scores:
        split = well_conditioned(split)
        model = self.peer(split).set_params(tol=1e-6, max_iter=10000)
        if model.solver != "saga":
            narrow = split.X.shape[1] <= _MOST_NEWTON_COLUMNS
            model.set_params(solver="newton-cholesky" if narrow else "newton-cg", tol=1e-8)
        return self.scores(self.use(model, split), split)


class LogisticCVCell(LogisticCell):
    family = "logistic-cv"

    def ours(self, split: Split) -> Any:
        return NewtonSketchLogisticRegressionCV(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        return LogisticRegressionCV(**{"scoring": self.ours(split).scoring, **self.params})
