"""The training rows that a model of few rows keeps, and the exact algebra on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.factor import Factor, regularised_cholesky
from .._utils.state import StateError, read, read_array, require
from .._utils.typing import Array, Data, State
from .._utils.validation import check_matrix
from .given import dense_block
from .likelihood import log_likelihood
from .observations import Observations
from .prior import Prior

# Their names among the estimator's attributes.
TRAINING_NAMES = "X_train_", "y_train_", "_alpha"


class TrainingRows(NamedTuple):
    X: Data
    # Of one axis or two.
    y: Array
    variances: Array

    def log_likelihood(self, kernel: Any, differentiates: bool) -> tuple[float, Array]:
        block = Observations.of(self.X, self.y.reshape(len(self.y), -1), self.variances)
        if differentiates or not sp.issparse(self.X):
            block = dense_block(block, kernel)
        return log_likelihood(kernel, block, differentiates)

    def factor(self, kernel: Any) -> Factor:
        gram = Prior.on(self.X, kernel).covariance(self.X, None)
        return regularised_cholesky(gram, self.variances)


def read_training_rows(state: State, n_features: int, n_targets: int) -> State:
    """Their attributes, of which a saved model has all or none."""
    if state.keys().isdisjoint(TRAINING_NAMES):
        return {}
    X = read(state, "X_train_", np.ndarray | sp.sparray | sp.spmatrix)
    try:
        X = check_matrix(X)
    except ValueError:
        raise StateError("'X_train_' is not a finite matrix") from None
    n_rows, has_one_axis = X.shape[0], read(state, "y_train_", np.ndarray).ndim == n_targets == 1
    require(X.shape[1] == n_features, "'X_train_' does not match 'n_features_in_'")
    y = read_array(state, "y_train_", (n_rows,) if has_one_axis else (n_rows, n_targets), float)
    variances = read_array(state, "_alpha", (n_rows,), float)
    require((variances >= 0).all(), "'_alpha' is negative")
    return dict(zip(TRAINING_NAMES, (X, y, variances), strict=True))
