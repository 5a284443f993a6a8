"""Coordinate descent for the dual of the squared hinge."""

from types import ModuleType

import numpy as np

from .._utils.typing import Array


class NumpyHinge:
    def descend_coordinates(
        self,
        gram: Array,
        ridge: Array,
        y: Array,
        a: Array,
        residuals: Array,
        tol: float,
        max_updates: int,
    ) -> bool:
        """Minimise a'(gram + diag(ridge))a / 2 - b'a under y a >= 0, where y holds signs.

        ``residuals`` is b - (gram + diag(ridge)) a, and is updated in place, as ``a`` is. Each
        update takes the coordinate that most violates the optimality conditions. Returns
        whether no violation is above ``tol``. The vectors are float64; gram may be float32.
        """
        for _ in range(max_updates):
            violations = np.where(a != 0, np.abs(residuals), y * residuals)
            i = violations.argmax()
            if not violations[i] > tol:
                return True
            new = y[i] * max(y[i] * (a[i] + residuals[i] / (gram[i, i] + ridge[i])), 0)
            step, a[i] = new - a[i], new
            residuals -= step * gram[i]
            residuals[i] -= step * ridge[i]
        return False


class NativeHinge(NumpyHinge):
    kernels: ModuleType
    isa: str

    def descend_coordinates(
        self,
        gram: Array,
        ridge: Array,
        y: Array,
        a: Array,
        residuals: Array,
        tol: float,
        max_updates: int,
    ) -> bool:
        # The matrix is symmetric, so either order will do.
        gram = np.ascontiguousarray(gram.T if gram.flags.f_contiguous else gram)
        ridge, y, own_a, own_residuals = (
            np.ascontiguousarray(vector, np.float64) for vector in (ridge, y, a, residuals)
        )
        converged = self.kernels.descend_coordinates(
            self.isa, gram, ridge, y, own_a, own_residuals, tol, max_updates
        )
        a[:], residuals[:] = own_a, own_residuals
        return bool(converged)
