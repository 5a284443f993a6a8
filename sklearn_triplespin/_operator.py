"""A structured matrix as a SciPy LinearOperator."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._input import check_matrix, require_no_overflow
from ._structured import Projector, Readout, StructuredMatrix, float_type
from ._typing import Array, DType


class MatrixOperator(LinearOperator):
    """``scale * matrix``. Products come in the float type of the other operand."""

    def __init__(
        self, matrix: StructuredMatrix, scale: float, dtype: str, n_jobs: int | None
    ) -> None:
        super().__init__(np.dtype(dtype), (matrix.n_rows, matrix.n_features))
        self._matrix, self._scale, self._n_jobs = matrix, scale, n_jobs
        self._projectors: dict[DType, Projector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._matrix, self._scale, self.dtype.name, self._n_jobs)

    def _apply(self, columns: Any, *, adjoint: bool) -> Array:
        if columns.dtype.kind == "c":
            real = self._apply(columns.real, adjoint=adjoint)
            return real + 1j * self._apply(columns.imag, adjoint=adjoint)
        if sp.issparse(columns) or columns.dtype.kind not in "biuf":
            columns = check_matrix(columns)
        rows = columns.T.tocsr() if sp.issparse(columns) else np.asarray(columns).T
        dtype = float_type(rows)
        if dtype not in self._projectors:
            self._projectors[dtype] = Projector(
                self._matrix, dtype, Readout(self._scale)
            )
        projector = self._projectors[dtype]
        if adjoint:
            return require_no_overflow(projector.adjoint(rows, self._n_jobs)).T
        out = np.empty((rows.shape[0], self.shape[0]), dtype)
        return projector.forward(rows, out, self._n_jobs).T

    def _matmat(self, X: Any) -> Array:
        return self._apply(X, adjoint=False)

    def _rmatmat(self, X: Any) -> Array:
        return self._apply(X, adjoint=True)

    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, 1))[:, 0]

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))[:, 0]
