"""Our matrices as SciPy LinearOperators."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._input import check_matrix, require_no_overflow
from ._structured import Projector, Readout, StructuredMatrix, float_type
from ._typing import Array, Data, DType


class RowMap(Protocol):
    """Multiplies each row of an array by a matrix, or by its transpose."""

    shape: tuple[int, int]

    def forward(self, X: Data, /) -> Array: ...

    def adjoint(self, Y: Data, /) -> Array: ...


class ScaledMatrix:
    """``matrix / sqrt(n_rows)``, prepared once for each float type."""

    def __init__(self, matrix: StructuredMatrix, n_jobs: int | None) -> None:
        self.matrix, self.n_jobs = matrix, n_jobs
        self.shape = matrix.n_rows, matrix.n_features
        self._projectors: dict[DType, Projector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix, self.n_jobs)

    def projector(self, dtype: DType) -> Projector:
        if dtype not in self._projectors:
            self._projectors[dtype] = Projector(self.matrix, dtype, Readout(self.shape[0] ** -0.5))
        return self._projectors[dtype]

    def forward(self, X: Data) -> Array:
        out = np.empty((X.shape[0], self.shape[0]), float_type(X))
        return self.projector(out.dtype).forward(X, out, self.n_jobs)

    def adjoint(self, Y: Data) -> Array:
        return self.projector(float_type(Y)).adjoint(Y, self.n_jobs)


class MatrixOperator(LinearOperator):
    """Products come in the float type of the other operand."""

    def __init__(self, matrix: RowMap, dtype: str) -> None:
        super().__init__(np.dtype(dtype), matrix.shape)
        self._matrix = matrix

    def _apply(self, columns: Any, *, adjoint: bool) -> Array:
        if columns.dtype.kind == "c":
            real = self._apply(columns.real, adjoint=adjoint)
            return real + 1j * self._apply(columns.imag, adjoint=adjoint)
        if sp.issparse(columns) or columns.dtype.kind not in "biuf":
            columns = check_matrix(columns)
        rows = columns.T.tocsr() if sp.issparse(columns) else np.asarray(columns).T
        with np.errstate(all="ignore"):
            return require_no_overflow(
                (self._matrix.adjoint if adjoint else self._matrix.forward)(rows)
            ).T

    def _matmat(self, X: Any) -> Array:
        return self._apply(X, adjoint=False)

    def _rmatmat(self, X: Any) -> Array:
        return self._apply(X, adjoint=True)

    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, 1))[:, 0]

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))[:, 0]
