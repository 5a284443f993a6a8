"""Basis pursuit and orthogonal matching pursuit, for y of length 1.

Both touch A only through products, and keep a QR factorisation of the chosen columns.
"""

import numpy as np
from scipy.linalg import LinAlgError, qr_delete, qr_insert, solve_triangular

from .._utils.typing import Array
from .matrix import Matrix

# Rounding: in a residual; in a column or coefficient beside the others; in a correlation
# beside 1; and in the lasso's penalty beside its first value.
_EXACT, _NEGLIGIBLE, _TIED, _LAST_PENALTY = 1e-11, 1e-12, 1e-10, 1e-13


class _Support:
    """The chosen columns of A, as Q R."""

    def __init__(self, A: Matrix) -> None:
        self.A, self.Q, self.R = A, np.empty((A.shape[0], 0)), np.empty((0, 0))
        self.columns: list[int] = []

    def add(self, j: int) -> bool:
        """Whether column j was added: it is not if it depends on the others."""
        column, place = self.A.columns([j]), len(self.columns)
        try:
            if place:
                self.Q, self.R = qr_insert(
                    self.Q,
                    self.R,
                    column[:, 0].copy(),
                    place,
                    "col",
                    _NEGLIGIBLE,
                    check_finite=False,
                )
            else:
                self.Q, self.R = np.linalg.qr(column)
        except LinAlgError:
            return False
        self.columns.append(j)
        return True

    def drop(self, place: int) -> None:
        del self.columns[place]
        Q, R = qr_delete(self.Q, self.R, place, which="col", check_finite=False)
        self.Q, self.R = Q[:, : len(self.columns)], R[: len(self.columns)]

    def solve(self, b: Array, trans: int = 0) -> Array:
        return solve_triangular(self.R, b, trans, check_finite=False) if b.size else b

    def scatter(self, values: Array) -> Array:
        """The x that has these values on the support, and is 0 elsewhere."""
        x, sizes = np.zeros(self.A.shape[1]), np.abs(values)
        x[self.columns] = np.where(sizes > _NEGLIGIBLE * sizes.max(initial=0), values, 0)
        return x


def basis_pursuit(A: Matrix, y: Array, noise: float, max_iter: int) -> tuple[Array, bool]:
    """Follows the lasso's path, which is linear between changes of support, until the
    residual falls to ``noise``. That point has the least 1-norm. Returns x, and whether
    the path came to its end."""
    support, signs, first = _Support(A), np.empty(0), 0.0
    for step in range(max_iter + 1):
        # At the penalty t: x = fitted - t slope, and the residual is rest + t Q u.
        u, inside = support.solve(signs, 1), support.Q.T @ y
        fitted, slope, rest = support.solve(inside), support.solve(u), y - support.Q @ inside
        distance = float(np.linalg.norm(rest))
        with np.errstate(all="ignore"):
            drops = np.where(signs * slope < 0, fitted / slope, 0)
            joins = np.zeros(1)
            if distance > _EXACT and len(signs) < len(y):
                a, b = A.adjoint(np.column_stack([rest, support.Q @ u])).T
                joins = np.where(np.sign(a) * b < 1 - _TIED, np.abs(a) / (1 - np.sign(a) * b), 0)
                joins[support.columns] = 0
        change = max(joins.max(), drops.max(initial=0))
        first = first or change
        goal = np.sqrt(noise**2 - distance**2) / np.linalg.norm(u) if noise > distance else 0.0
        if change <= max(goal, _LAST_PENALTY * first):
            return support.scatter(fitted - goal * slope), True
        if step == max_iter:
            break
        if joins.max() < change:
            support.drop(int(drops.argmax()))
            signs = np.delete(signs, drops.argmax())
        elif support.add(j := int(joins.argmax())):
            signs = np.append(signs, np.sign(a[j]))
        else:
            break
    return support.scatter(fitted - change * slope), False


def matching_pursuit(A: Matrix, y: Array, noise: float, most: int) -> Array:
    """Columns are weighed by their lengths where A is explicit."""
    lengths = np.ones(A.shape[1])
    if A.explicit:
        largest = abs(A.A).max() or 1
        lengths = largest * np.sqrt(((A.A / largest) ** 2).sum(axis=0))
        lengths[lengths == 0] = np.inf
    support, residual = _Support(A), y
    while len(support.columns) < most and np.linalg.norm(residual) > max(noise, _EXACT):
        correlations = np.abs(A.adjoint(residual)) / lengths
        if not (correlations.any() and support.add(int(correlations.argmax()))):
            break
        residual = y - support.Q @ (support.Q.T @ y)
    return support.scatter(support.solve(support.Q.T @ y))
