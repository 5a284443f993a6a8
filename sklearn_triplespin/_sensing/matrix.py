"""Arrays, sparse matrices and operators behind one interface."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from .._utils.arrays import spans
from .._utils.typing import Array
from .._utils.validation import check_matrix

# The most entries of products that are held at once.
BATCH_ENTRIES = 2**21
# Up to so many rows or columns, the whole Gram matrix is quicker than Lanczos's method.
_SMALL_SIDE = 256


class Matrix:
    """A checked real matrix. It is ``explicit`` unless known only by its products."""

    def __init__(self, A: Any, name: str = "A") -> None:
        self.name, self.explicit = name, not isinstance(A, LinearOperator)
        if self.explicit:
            A = check_matrix(A, name).astype(np.float64, copy=False)
            if sp.issparse(A):
                A = sp.csr_array(A, copy=True)
                A.sum_duplicates()
        elif np.dtype(A.dtype).kind == "c" or 0 in A.shape:
            raise ValueError(f"{name} must be real and not empty; got {A!r}.")
        self.A, self.transposed = A, A.T
        self.shape: tuple[int, int] = A.shape

    def _checked(self, product: Any) -> Array:
        product = np.asarray(product, np.float64)
        if not np.isfinite(product).all():
            raise ValueError(f"Products with {self.name} are not finite. Clean or scale it.")
        return product

    def forward(self, X: Array) -> Array:
        return self._checked(self.A @ X)

    def adjoint(self, Y: Array) -> Array:
        return self._checked(self.transposed @ Y)

    def columns(self, wanted: Any) -> Array:
        if isinstance(self.A, np.ndarray):
            return self.A[:, wanted]
        units = np.zeros((self.shape[1], len(wanted)), order="F")
        units[wanted, np.arange(len(wanted))] = 1
        return self.forward(units)

    def short_side(self) -> Iterator[Array]:
        """All rows or all columns, whichever are fewer, in batches of columns."""
        short, long = sorted(self.shape)
        apply = self.adjoint if self.shape[0] == short else self.forward
        for start, stop in spans(0, short, max(BATCH_ENTRIES // long, 1)):
            yield apply(np.eye(short, stop - start, -start))

    def frobenius_norm(self) -> float:
        parts = (
            [self.A.data if sp.issparse(self.A) else self.A] if self.explicit else self.short_side()
        )
        total = 0.0
        for part in parts:
            if largest := float(np.abs(part).max(initial=0)):  # keeps the squares in range
                total = float(np.hypot(total, largest * np.linalg.norm(part / largest)))
        if not 0 < total < np.inf:
            raise ValueError(
                f"{self.name} is all zero, or too large. It needs a finite norm above 0."
            )
        return total

    def stable_rank(self) -> float:
        norm, size = self.frobenius_norm(), min(self.shape)
        wide = self.shape[0] == size
        inner, outer = (self.adjoint, self.forward) if wide else (self.forward, self.adjoint)
        if size <= _SMALL_SIDE:
            gram = np.hstack([outer(part / norm) / norm for part in self.short_side()])
            return 1 / float(np.linalg.eigvalsh(gram)[-1])
        gram = LinearOperator((size, size), lambda v: outer(inner(v) / norm) / norm, dtype=float)
        start = np.random.RandomState(0).standard_normal(size)
        (largest,) = eigsh(gram, 1, which="LA", v0=start, tol=1e-10, return_eigenvectors=False)
        return 1 / float(largest)
