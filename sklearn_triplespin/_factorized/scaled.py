"""The matrix of a Johnson-Lindenstrauss projection."""

from .._backend import Readout
from .._structured import StructuredMatrix
from .._structured.projectors import Projectors
from .._utils.allocation import allocate
from .._utils.arrays import float_type
from .._utils.typing import Array, Data, State


class ScaledMatrix:
    """``matrix / sqrt(n_rows)``. Only pickles of release 0.1.0 pass ``n_jobs``."""

    def __init__(self, matrix: StructuredMatrix, n_jobs: int | None = None) -> None:
        self.matrix, self.n_jobs = matrix, n_jobs
        self.shape = matrix.n_rows, matrix.n_features
        self.projectors = Projectors(matrix, Readout(matrix.n_rows**-0.5))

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
