"""Our matrices as SciPy LinearOperators."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._backend import OutputMap
from .._structured import StructuredMatrix
from .._structured.projector import Projectors
from .._utils.arrays import allocate, float_type, require_no_overflow
from .._utils.migrations import FORMAT_VERSION, migrate
from .._utils.parameters import check_n_jobs
from .._utils.state import read, read_choice, require_finite
from .._utils.typing import Array, Data, State
from .._utils.validation import check_matrix
from .matrix import FactorizedMatrix


class ScaledMatrix:
    """``matrix / sqrt(n_rows)``. Only pickles of release 0.1.0 pass ``n_jobs``."""

    def __init__(self, matrix: StructuredMatrix, n_jobs: int | None = None) -> None:
        self.matrix, self.n_jobs = matrix, n_jobs
        self.shape = matrix.n_rows, matrix.n_features
        self.projectors = Projectors(matrix, OutputMap(matrix.n_rows**-0.5))

    @classmethod
    def from_state(cls, state: State) -> "ScaledMatrix":
        return cls(StructuredMatrix.from_state(state))

    def to_state(self) -> State:
        return self.matrix.to_state()

    def forward(self, X: Data, n_jobs: int | None) -> Array:
        out = allocate(X.shape[0], self.shape[0], float_type(X))
        return self.projectors[out.dtype].forward(X, out, n_jobs)

    def adjoint(self, Y: Data, n_jobs: int | None) -> Array:
        return self.projectors[float_type(Y)].adjoint(Y, n_jobs)


class MatrixOperator(LinearOperator):
    """The operator that ``as_linear_operator()`` returns. Do not build one yourself.

    Products come in the float type of the other operand. It can be saved, and so can
    its transpose.
    """

    # Pickles name the public module that exports it.
    __module__ = "sklearn_triplespin.random_projection"

    def __init__(
        self,
        matrix: ScaledMatrix | FactorizedMatrix,
        dtype: Any,
        n_jobs: Any,
        transposed: bool = False,
    ) -> None:
        super().__init__(np.dtype(dtype), matrix.shape[::-1] if transposed else matrix.shape)
        self._matrix, self._n_jobs, self._transposed = matrix, check_n_jobs(n_jobs), transposed

    def __getstate__(self) -> State:
        # SciPy's own attributes differ between its releases, so none is saved.
        return {
            "format_version_": FORMAT_VERSION,
            "matrix": self._matrix.to_state(),
            "factorized": isinstance(self._matrix, FactorizedMatrix),
            "n_jobs": self._n_jobs,
            "dtype": self.dtype.name,
            "transposed": self._transposed,
        }

    def __setstate__(self, state: State) -> None:
        if "_matrix" in state:  # release 0.1.0 saved the objects themselves
            MatrixOperator.__init__(self, state["_matrix"], state["dtype"], state["_matrix"].n_jobs)
            return
        state = migrate(type(self), state)
        dtype = read_choice(state, "dtype", ("float32", "float64"))
        require_finite(parts := read(state, "matrix", dict))
        parse = FactorizedMatrix if read(state, "factorized", bool) else ScaledMatrix.from_state
        transposed = read(state, "transposed", bool)
        MatrixOperator.__init__(self, parse(parts), dtype, state.get("n_jobs"), transposed)

    def _adjoint(self) -> "MatrixOperator":
        return MatrixOperator(self._matrix, self.dtype, self._n_jobs, not self._transposed)

    _transpose = _adjoint

    def _map_rows(self, rows: Any) -> Array:
        """The product with each vector along the last axis."""
        if rows.dtype.kind == "c":
            return self._map_rows(rows.real) + 1j * self._map_rows(rows.imag)
        batch = rows.shape[:-1]
        if 0 in batch:
            return np.empty((*batch, self.shape[0]), float_type(rows))
        if not sp.issparse(rows):
            rows = np.asarray(rows).reshape(math.prod(batch), self.shape[1])
        if sp.issparse(rows) or rows.dtype.kind not in "biuf":
            rows = check_matrix(rows)
        multiply = self._matrix.adjoint if self._transposed else self._matrix.forward
        with np.errstate(all="ignore"):
            return require_no_overflow(multiply(rows, self._n_jobs)).reshape(*batch, self.shape[0])

    def _matmat(self, X: Any) -> Array:
        if sp.issparse(X):
            return self._map_rows(X.T).T
        return self._map_rows(X.swapaxes(-1, -2)).swapaxes(-1, -2)

    def _matvec(self, x: Array) -> Array:
        # From SciPy 1.18 on, x may be a stack of vectors. It may always be one column.
        return self._map_rows(x.T if x.shape == (self.shape[1], 1) else x)

    def _rmatmat(self, X: Any) -> Array:
        return self._adjoint()._matmat(X)

    def _rmatvec(self, x: Array) -> Array:
        return self._adjoint()._matvec(x)
