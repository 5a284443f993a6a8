"""Coordinate descent for a quadratic in a box, which is the dual of a kernel machine."""

from types import ModuleType

import numpy as np

from .._utils.typing import Array


class NumpyBox:
    def descend_coordinates(
        self,
        gram: Array,
        ridge: Array,
        lower: Array,
        upper: Array,
        a: Array,
        residuals: Array,
        tol: float,
        max_updates: int,
    ) -> bool:
        """Minimise a'(gram + diag(ridge))a / 2 - b'a for lower <= a <= upper, with lower < upper.

        ``residuals`` is b - (gram + diag(ridge)) a, and is updated in place, as ``a`` is. Each
        update takes the coordinate that most violates the optimality conditions. Returns
        whether no violation is above ``tol``. The vectors are float64; gram may be float32.
        """
        for _ in range(max_updates):
            can_move = np.where(residuals > 0, a < upper, a > lower)
            violations = np.where(can_move, np.abs(residuals), 0)
            i = violations.argmax()
            if not violations[i] > tol:
                return True
            unbounded = a[i] + residuals[i] / (gram[i, i] + ridge[i])
            new = min(max(unbounded, lower[i]), upper[i])
            step, a[i] = new - a[i], new
            residuals -= step * gram[i]
            residuals[i] -= step * ridge[i]
        return False


class NativeBox(NumpyBox):
    routines: ModuleType
    isa: str

    def descend_coordinates(
        self,
        gram: Array,
        ridge: Array,
        lower: Array,
        upper: Array,
        a: Array,
        residuals: Array,
        tol: float,
        max_updates: int,
    ) -> bool:
        # The matrix is symmetric, so either order will do.
        gram = np.ascontiguousarray(gram.T if gram.flags.f_contiguous else gram)
        ridge, lower, upper, own_a, own_residuals = (
            np.ascontiguousarray(vector, np.float64)
            for vector in (ridge, lower, upper, a, residuals)
        )
        converged = self.routines.descend_coordinates(
            self.isa, gram, ridge, lower, upper, own_a, own_residuals, tol, max_updates
        )
        a[:], residuals[:] = own_a, own_residuals
        return bool(converged)
