"""Columns that depend on others, up to the rounding of the data.

Without a penalty, many coefficients then fit equally well, and a solver would follow the
rounding errors to huge ones. So the fit leaves the redundant columns out, and then moves to
the equally good coefficients of least norm.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._optimize.factor import PrecisionError, equilibrate, is_well_conditioned
from .._utils.typing import Array, DType
from .logistic import LogisticProblem

# The error of a column that was computed from others, in epsilons of its float type.
_ROUNDING_EPSILONS = 4
# The same for a gradient entry of a column of unit length, summed in float64.
_GRADIENT_ERROR = 1e-12


class Redundancy(NamedTuple):
    # A column for each direction of coefficients that changes no logit.
    null_space: Array
    n_features: int
    # Above 0 for the redundant columns, which holds their coefficients at 0.
    penalties: Array

    def shortest(self, x: Array) -> Array:
        """Coefficients with the logits of x, and the least norm apart from the intercept."""
        d = self.n_features
        directions = self.null_space / np.linalg.norm(self.null_space[:d], axis=0)
        return x - (directions @ scipy.linalg.lstsq(directions[:d], x[:, :d].T)[0]).T


def _is_clearly_independent(gram: Array) -> bool:
    try:
        equilibrate(gram)
    except PrecisionError:
        return False
    return is_well_conditioned(gram)


def find_redundancy(
    problem: LogisticProblem, n_classes: int, sketch_size: int | None, dtype: DType
) -> Redundancy | None:
    """``dtype`` is the float type that the data came in."""
    design, d = problem.design, problem.design.n_features
    if problem.layout.space != "features":
        return None
    origin = problem.evaluate(np.zeros((n_classes, design.width)))
    if design.centre is None and _is_clearly_independent(problem.gram(origin, sketch_size)):
        return None
    single, design.single = design.single, False
    gram = problem.gram(origin, None)
    design.single = single

    # Each column's rounding error, which centring does not shrink, is made about as large.
    error = _ROUNDING_EPSILONS * float(np.finfo(dtype).eps)
    resolution = _ROUNDING_EPSILONS * float(np.finfo(np.float32).eps)
    squares = gram.diagonal().copy()
    offsets = 0.0 if design.centre is None else np.append(design.centre, 0) ** 2 * squares[-1]
    scales = equilibrate(gram, offsets * (error / resolution) ** 2)
    np.fill_diagonal(gram, np.where(squares > 0, squares * scales**2, 1))
    floor = max(resolution**2, 1e-15 * len(gram))
    null = scipy.linalg.eigh(gram, subset_by_value=(-np.inf, floor), check_finite=False)[1]
    if not null.size:
        return None
    # A Gram matrix cannot tell near twins in float64 from twins, but their gradient can.
    errors = error * np.sqrt(squares + offsets) * scales
    bound = _GRADIENT_ERROR + 4 * errors @ np.abs(null)
    if (np.abs(origin.gradient * scales @ null) > bound).any():
        return None

    # In echelon form, each direction expresses one redundant column by the others.
    order = scipy.linalg.qr(null[:d].T, mode="r", pivoting=True)[1]
    redundant = order[: null.shape[1]]
    null = np.linalg.solve(null[redundant].T, null.T).T
    null[np.abs(null) < error**0.75] = 0
    penalties = np.zeros(design.width)
    penalties[redundant] = scales[redundant] ** -2
    return Redundancy(null * scales[:, None], d, penalties)
