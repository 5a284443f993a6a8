"""Columns that depend on others, up to the rounding of the data.

Without a penalty, many coefficients then fit equally well, and a solver would follow the
rounding errors to huge ones. So the fit leaves the redundant columns out, and then moves to
the equally good coefficients of least norm.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._linalg.factor import LowRank, PrecisionError, equilibrate, is_well_conditioned
from .._optimize.plan import Exact, Sketched
from .._optimize.problem import GRADIENT_ROUNDING
from .._utils.arrays import FLOAT32, float_type
from .._utils.parameters import warn
from .._utils.typing import Array, Data
from .problem import BlockHessian, LinearProblem
from .rows import ArrayRows

SINGLE_EPSILON, _DOUBLE_EPSILON = float(np.finfo(np.float32).eps), float(np.finfo(float).eps)
# The error of a column that was computed from others, in epsilons.
_ROUNDING_EPSILONS = 4
# The relative error of a column, and of an eigenvalue, that a Gram matrix resolves.
_RESOLUTION, _EIGENVALUE_ROUNDING = _ROUNDING_EPSILONS * SINGLE_EPSILON, 1e-15
# Up to this relative distance, a float32 column may have inherited its rounding from an offset
# that was later taken away. It takes part in a dependence from this share on.
_SUSPECT_DISTANCE, _LEAST_SHARE = 1e-4, 0.1
# An entry of the null space below this power of the error is rounding.
_ZERO_POWER = 0.75


def column_epsilons(sample: Data) -> Array:
    """Each column's relative rounding. Fractions that float32 holds exactly have come from it."""
    d = sample.shape[1]
    if float_type(sample) == FLOAT32:
        return np.full(d, SINGLE_EPSILON)
    entries = sp.coo_array(sample.astype(float))
    fractions = np.bincount(entries.col, entries.data % 1 != 0, d)
    doubles = np.bincount(entries.col, entries.data.astype(np.float32) != entries.data, d)
    return np.where((fractions > 0) & (doubles == 0), SINGLE_EPSILON, _DOUBLE_EPSILON)


class Redundancy(NamedTuple):
    # A column for each direction of coefficients that changes no logit.
    null_space: Array
    n_features: int
    # Above 0 for the redundant columns, which holds their coefficients at 0.
    strengths: Array

    def shortest(self, x: Array) -> Array:
        """Coefficients with the logits of x, and the least norm apart from the intercept."""
        d = self.n_features
        directions = self.null_space / np.linalg.norm(self.null_space[:d], axis=0)
        return x - (directions @ scipy.linalg.lstsq(directions[:d], x[:, :d].T)[0]).T


def _is_clearly_independent(first_look: Exact | Sketched, hessian: BlockHessian) -> bool:
    try:
        equilibrate(gram := first_look.gram(hessian))
    except PrecisionError:
        return False
    return is_well_conditioned(gram)


def find_redundancy(
    problem: LinearProblem, first_look: Exact | Sketched, epsilons: Array
) -> Redundancy | None:
    """From the Gram matrix of the columns, unless a first look shows them independent."""
    columns = problem.rows.columns
    d, width, centre = columns.n_features, columns.width, columns.centre
    origin = problem.evaluate(np.zeros((problem.rows.loss.n_scores, width)))
    if centre is None and _is_clearly_independent(first_look, BlockHessian(problem, origin)):
        return None
    gram = BlockHessian(problem.in_float64(), origin).gram()

    # Each column's rounding error, which centring does not shrink, is made about as large.
    error = _ROUNDING_EPSILONS * np.append(epsilons, epsilons.min())[:width]
    squares = gram.diagonal().copy()
    offsets = 0.0 if centre is None else np.append(centre, 0) ** 2 * squares[-1]
    scales = equilibrate(gram, offsets * (error / _RESOLUTION) ** 2)
    np.fill_diagonal(gram, np.where(squares > 0, squares * scales**2, 1))
    floor = max(_RESOLUTION**2, _EIGENVALUE_ROUNDING * len(gram))
    least = -np.inf, _SUSPECT_DISTANCE**2
    values, vectors = scipy.linalg.eigh(gram, subset_by_value=least, check_finite=False)
    null, near = vectors[:, values <= floor], vectors[:d, values > floor]
    involved = np.linalg.norm(near, axis=1) > _LEAST_SHARE
    if (epsilons[involved] == SINGLE_EPSILON).any():
        warn(
            f"The columns {np.flatnonzero(involved)} of X nearly depend on one another. Without a "
            "penalty their coefficients may follow float32's rounding, and be huge. Drop one of "
            "them, or lower C.",
            scipy.linalg.LinAlgWarning,
        )
    if not null.size:
        return None
    # A Gram matrix cannot tell near twins in float64 from twins, but their gradient can.
    errors = error * np.sqrt(squares + offsets) * scales
    bound = GRADIENT_ROUNDING + _ROUNDING_EPSILONS * errors @ np.abs(null)
    if (np.abs(origin.gradient * scales @ null) > bound).any():
        return None

    # In echelon form, each direction expresses one redundant column by the others.
    order = scipy.linalg.qr(null[:d].T, mode="r", pivoting=True)[1]
    redundant = order[: null.shape[1]]
    null = np.linalg.solve(null[redundant].T, null.T).T
    null[np.abs(null) < error.max() ** _ZERO_POWER] = 0
    strengths = np.zeros(width)
    strengths[redundant] = scales[redundant] ** -2
    return Redundancy(null * scales[:, None], d, strengths)


class RowSpace(NamedTuple):
    # Rows of coefficients that span all that the data can tell apart, the intercept last.
    basis: Array
    # Takes coefficients to their coordinates in that basis.
    inverse: Array


def find_row_space(rows: ArrayRows, epsilons: Array) -> RowSpace | None:
    """Of wide rows, if they depend on one another up to float32's rounding."""
    n, columns = rows.n_rows, rows.columns
    d, intercept = columns.n_features, columns.intercept
    if epsilons.max() < SINGLE_EPSILON:
        return None
    squares = rows.weighted_squares(np.full((1, n), 1 / n))[0]
    if columns.centre is not None:
        squares = squares + columns.centre**2
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    products = rows.row_products(scales)
    if is_well_conditioned(products / max(products.diagonal().max(), 1)):
        return None
    if intercept:
        products -= products.mean(axis=0)
        products -= products.mean(axis=1, keepdims=True)
    root = LowRank.of(products, _EIGENVALUE_ROUNDING, _RESOLUTION**2 * d).inverse_root()
    if not 0 < root.shape[1] < (n - 1 if intercept else n):
        return None
    if intercept:
        root -= root.mean(axis=0)
    axes = rows.weighted_sum(root.T)[:, :d] * scales
    ones = np.eye(columns.width - d)
    basis, inverse = axes * scales, axes * np.sqrt(squares)
    return RowSpace(scipy.linalg.block_diag(basis, ones), scipy.linalg.block_diag(inverse, ones).T)
