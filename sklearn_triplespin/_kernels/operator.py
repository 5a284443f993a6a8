"""The interface of a matrix whose columns are made anew from the rows of X for each product."""

from typing import Protocol

from .._utils.typing import Array, Data, DType


class Operator(Protocol):
    """The matrix Z of dense or CSR rows X: their random features, or K(X, centres).

    Vectors are the rows of W and R, and a product has their float type. Every method raises
    NotFiniteError if X is not finite. tests/_kernels/test_operator.py checks each operator.
    """

    @property
    def width(self) -> int:
        """The number of columns of Z."""

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        """W Z', for W with a column for each column of Z."""

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        """R Z, for R with a column for each row of X."""

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        """``out``, a matrix in C order, filled with Z."""

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        """The kernel among a few rows, Z Z' or K(X, X), as a new symmetric matrix in C order."""

    def diagonal(self, X: Data) -> Array:
        """That of ``gram``, in float64, for any number of rows."""
