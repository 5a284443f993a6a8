"""Our matrices as SciPy LinearOperators.

Pickles of release 0.1.0 name ``MatrixOperator`` and ``ScaledMatrix`` in this module, and
``StructuredMatrix``, ``FactorizedMatrix`` and ``Source`` in theirs. Those names must stay.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._backend import Readout
from .._structured import Projector, StructuredMatrix
from .._utils.arrays import float_type
from .._utils.data import check_matrix, require_no_overflow
from .._utils.migrations import FORMAT_VERSION, migrate
from .._utils.parameters import check_n_jobs
from .._utils.state import read, read_choice, require_finite
from .._utils.typing import Array, Data, DType, State
from .matrix import FactorizedMatrix


class ScaledMatrix:
    """``matrix / sqrt(n_rows)``, prepared once for each float type."""

    def __init__(self, matrix: StructuredMatrix, n_jobs: int | None) -> None:
        self.matrix, self.n_jobs = matrix, n_jobs
        self.shape = matrix.n_rows, matrix.n_features
        self._projectors: dict[DType, Projector] = {}

    def to_state(self) -> State:
        return self.matrix.to_state()

    def projector(self, dtype: DType) -> Projector:
        if dtype not in self._projectors:
            self._projectors[dtype] = Projector(self.matrix, dtype, Readout(self.shape[0] ** -0.5))
        return self._projectors[dtype]

    def forward(self, X: Data) -> Array:
        out = np.empty((X.shape[0], self.shape[0]), float_type(X))
        return self.projector(out.dtype).forward(X, out, self.n_jobs)

    def adjoint(self, Y: Data) -> Array:
        return self.projector(float_type(Y)).adjoint(Y, self.n_jobs)


def _read_matrix(state: State) -> ScaledMatrix | FactorizedMatrix:
    parts, n_jobs = read(state, "matrix", dict), check_n_jobs(state.get("n_jobs"))
    require_finite(parts)
    if read(state, "factorized", bool):
        return FactorizedMatrix(parts, n_jobs)
    return ScaledMatrix(StructuredMatrix.from_state(parts), n_jobs)


class MatrixOperator(LinearOperator):
    """The operator that ``as_linear_operator()`` returns. Do not build one yourself.

    Products come in the float type of the other operand. It can be saved, and so can
    its transpose.
    """

    # Pickles name the public module that exports it.
    __module__ = "sklearn_triplespin.random_projection"

    def __init__(
        self, matrix: ScaledMatrix | FactorizedMatrix, dtype: Any, transposed: bool = False
    ) -> None:
        super().__init__(np.dtype(dtype), matrix.shape[::-1] if transposed else matrix.shape)
        self._matrix, self._transposed = matrix, transposed

    def __getstate__(self) -> State:
        # SciPy's own attributes differ between its releases, so none is saved.
        return {
            "format_version_": FORMAT_VERSION,
            "matrix": self._matrix.to_state(),
            "factorized": isinstance(self._matrix, FactorizedMatrix),
            "n_jobs": self._matrix.n_jobs,
            "dtype": self.dtype.name,
            "transposed": self._transposed,
        }

    def __setstate__(self, state: State) -> None:
        if "_matrix" in state:  # release 0.1.0 saved the objects themselves
            MatrixOperator.__init__(self, state["_matrix"], state["dtype"])
            return
        state = migrate(type(self), state)
        dtype = read_choice(state, "dtype", ("float32", "float64"))
        MatrixOperator.__init__(self, _read_matrix(state), dtype, read(state, "transposed", bool))

    def _adjoint(self) -> "MatrixOperator":
        return MatrixOperator(self._matrix, self.dtype, not self._transposed)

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
        with np.errstate(all="ignore"):
            mapped = (self._matrix.adjoint if self._transposed else self._matrix.forward)(rows)
            return require_no_overflow(mapped).reshape(*batch, self.shape[0])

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
