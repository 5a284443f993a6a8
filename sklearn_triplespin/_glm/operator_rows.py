"""Rows whose columns an operator makes anew for each product, such as random features."""

import numpy as np

from .._kernels.operator import Operator
from .._utils.arrays import FLOAT64
from .._utils.typing import Array, Data, DType
from .columns import Columns
from .loss import Loss
from .rows import ArrayRows


class OperatorRows(ArrayRows):
    """Making the columns is most of the cost, so gradients too use the working float type."""

    operator: Operator

    def __init__(
        self,
        operator: Operator,
        X: Data,
        targets: Array,
        weights: Array,
        loss: Loss,
        columns: Columns,
        n_jobs: int | None,
    ) -> None:
        super().__init__(X, targets, weights, loss, columns, n_jobs)
        self.operator = operator

    def dense_rows(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.operator.width), self.dtype)
        return self.operator.write(self.X[rows], out, self.n_jobs)

    def scores(self, V: Array, dtype: DType = FLOAT64) -> Array:
        scores, coef = np.zeros((len(V), self.n_rows)), V[:, : self.operator.width]
        if coef.any():
            scores += self.operator.times(self.X, coef.astype(self.dtype), self.n_jobs)
        return scores + V[:, -1:] if self.columns.intercept else scores

    def weighted_sum(self, R: Array, dtype: DType = FLOAT64) -> Array:
        # Weights may lie outside float32's range.
        units = np.abs(R).max(axis=1, keepdims=True) + np.finfo(float).tiny
        sums = units * self.operator.adjoint(self.X, (R / units).astype(self.dtype), self.n_jobs)
        return np.column_stack([sums, R.sum(axis=1)]) if self.columns.intercept else sums
