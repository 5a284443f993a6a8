"""Quadratic models of the smooth part of an objective, on a working set of features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from .._backend import current_backend
from .._backend.lasso import Sweeps
from .._linalg.factor import PrecisionError
from .._linalg.products import inner, mirror
from .._optimize.lasso import accelerate, soft_threshold, solve_lasso
from .._optimize.plan import Exact, Sketched
from .._optimize.problem import Point
from .._utils.arrays import FLOAT32, FLOAT64, NotFiniteError
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array, DType
from .array_rows import SparseRows, array_rows
from .plan import ModelKind, ModelPlan, Planner, Seconds
from .preconditioners import score_weights
from .problem import BlockHessian, LinearProblem, MultinomialHessian, class_weights
from .rows import ArrayRows, Columns, Evaluation, Rows

# Added to a Gram matrix's diagonal, as a share of it, for each size of float.
_JITTER = {4: 1e-6, 8: 1e-13}
# A matrix in float32 is too coarse for a move whose curvature owes this share to the jitter.
_MOST_JITTER_SHARE = 0.25
# A secant whose curvature is off by more than this factor may be rounding, and is ignored.
_SECANT_RANGE = 100
# A curvature whose square is still a normal number.
_LEAST_CURVATURE = np.finfo(FLOAT64).tiny ** 0.5
# The most sweeps of coordinate descent on sparse columns, and the last one's share of the gain.
_COLUMN_SWEEPS, _COLUMN_TOLERANCE = 1000, 1e-3
# The most that it lets one coefficient change a typical score. Beyond that the curvature of a rare
# feature's few samples has changed too much.
_MAX_CHANGE = 2.0
# A step with an old Gram matrix takes as long as so many Hessian products and factorisations.
_STEP_PRODUCTS, _STEP_FACTORS = 6, 3


class Model:
    """Coefficients outside ``features`` are 0, and stay so."""

    kind: ModelKind
    # The steps with this model that take as long as building another.
    renewal_cost = 0.0
    # Whether it still serves at other points.
    outlasts_point = False
    # For the history: the rows of its square root, and the products in its last ``minimum``.
    n_rows, sketched, n_products = 0, False, 0

    def __init__(self, rows: Rows, features: Array) -> None:
        self.features = features
        self.columns = np.append(features, np.arange(rows.columns.n_features, rows.columns.width))

    def record(self, block: Exact | Sketched, rows: Rows) -> None:
        """For the history: how its blocks were computed."""
        self.sketched = isinstance(block, Sketched)
        self.n_rows = block.size if isinstance(block, Sketched) else rows.n_rows

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        """All but the point hold the working set's columns alone."""
        raise NotImplementedError

    def minimum(self, point: Point, ridge: Array, thresholds: Array, floor: float) -> Array:
        """Of the model around the point, with ``ridge`` added to the loss's curvature, plus
        sum(thresholds * |x|), to within about ``floor``."""
        x, gradient = (part.take(self.columns, axis=1) for part in (point.x, point.gradient))
        ridge, thresholds = ridge[self.columns], thresholds[self.columns]
        new = np.zeros_like(point.x)
        new[:, self.columns] = self._minimum(point, x, gradient, ridge, thresholds, floor)
        return new

    def follow(self, before: Point, after: Point) -> None:
        """Learn from a step."""


def _positive_definite(gram: Array) -> Array:
    """Positive definite, in float64 and C order, from a lower triangle."""
    full = np.ascontiguousarray(mirror(gram).T, FLOAT64)
    diagonal = full.diagonal() * (1 + _JITTER[gram.itemsize])
    if not np.isfinite(diagonal).all():
        raise PrecisionError if gram.itemsize == 4 else NotFiniteError
    np.fill_diagonal(full, np.maximum(diagonal, _LEAST_CURVATURE))
    return full


def _with_ridge(gram: Array, ridge: Array) -> Array:
    return gram + np.diag(ridge) if ridge.any() else gram


def _require_resolved(gram: Array, move: Array, dtype: DType) -> None:
    """Raise if a matrix that was made in float32 cannot tell the curvature along the move."""
    if dtype == FLOAT32:
        jitter = _JITTER[FLOAT32.itemsize] * inner(gram.diagonal() * move, move)
        if jitter > _MOST_JITTER_SHARE * inner(move, gram @ move):
            raise PrecisionError


class GramModel(Model):
    """An exact or sketched Hessian of the loss, which BFGS updates keep up with the steps."""

    outlasts_point = True

    def __init__(self, rows: Rows, features: Array, gram: Array) -> None:
        super().__init__(rows, features)
        self._gram, self._dtype = _positive_definite(gram), gram.dtype

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        gram = _with_ridge(self._gram, np.tile(ridge, len(x)))
        thresholds = np.tile(thresholds, len(x))
        with one_blas_thread():
            new = solve_lasso(gram, gradient.ravel(), thresholds, x.ravel(), floor)
            _require_resolved(gram, new - x.ravel(), self._dtype)
        return new.reshape(x.shape)

    def follow(self, before: Point, after: Point) -> None:
        move = (after.x - before.x)[:, self.columns].ravel()
        change = (after.cache.gradient - before.cache.gradient)[:, self.columns].ravel()
        with one_blas_thread():
            self._learn_secant(move, change)

    def _learn_secant(self, move: Array, change: Array) -> None:
        expected = self._gram @ move
        seen, modelled = move @ change, move @ expected
        if _SECANT_RANGE**-1 * modelled < seen < _SECANT_RANGE * modelled:
            pair = np.array([change / seen**0.5, expected / modelled**0.5])
            self._gram += pair.T @ (pair * [[1], [-1]])


class ColumnModel(Model):
    """The exact Hessian at any point, through the columns of sparse rows in memory."""

    # Descent is slow on correlated columns, and then yields to a Gram matrix if that fits.
    renewal_cost = 10.0

    def __init__(self, rows: SparseRows, features: Array) -> None:
        super().__init__(rows, features)
        self._X = rows.design_columns[:, self.columns]
        self._weights, self.n_rows = rows.weights, rows.n_rows

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        P = np.ascontiguousarray(np.atleast_2d(point.cache.losses.curvature))
        sweeps = Sweeps(_COLUMN_SWEEPS, _COLUMN_TOLERANCE, floor)
        thresholds = np.tile(thresholds, (len(x), 1))
        current_backend().descend_columns(
            self._X, self._weights, P, ridge, gradient, thresholds, _MAX_CHANGE, x, sweeps
        )
        return x


class ProductModel(Model):
    """The exact Hessian at any point, through its products. Each class has an approximate block,
    or only that block's diagonal."""

    renewal_cost = 2.0

    def __init__(self, problem: LinearProblem, features: Array, blocks: list[Array]) -> None:
        super().__init__(problem.rows, features)
        self._rows, self._blocks = problem.rows, blocks

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        blocks = [_with_ridge(b, ridge) if b.ndim == 2 else b + ridge for b in self._blocks]
        self.n_products = 0

        def product(V: Array) -> Array:
            whole = np.zeros_like(point.x)
            whole[:, self.columns], self.n_products = V, self.n_products + 1
            return self._rows.hessian_product(point.cache, whole)[0][:, self.columns] + ridge * V

        @one_blas_thread()
        def approximate(V: Array) -> Array:
            return np.array(
                [b @ v if b.ndim == 2 else b * v for b, v in zip(blocks, V, strict=True)]
            )

        @one_blas_thread()
        def minimise(G: Array, W: Array, factor: float) -> Array:
            own = thresholds / factor
            return np.array(
                [
                    solve_lasso(b, g, own, w, floor)
                    if b.ndim == 2
                    else soft_threshold(w - g / b, own / b)
                    for b, g, w in zip(blocks, G / factor, W, strict=True)
                ]
            )

        new = accelerate(product, approximate, minimise, gradient, x, floor)
        for block, move in zip(blocks, new - x, strict=True):
            if block.ndim == 2:
                _require_resolved(block, move, self._rows.dtype)
        return new


def _with_features(features: Array, rows: ArrayRows) -> ArrayRows:
    d, intercept = rows.columns.n_features, rows.columns.intercept
    if len(features) == d:
        return rows
    X, columns = rows.some_features(features), Columns(len(features), intercept)
    own = array_rows(X, rows.targets, rows.weights, rows.loss, columns, rows.n_jobs)
    own.seed, own.dtype = rows.seed, rows.dtype
    return own


def _term_on(
    features: Array, term: Callable[[ArrayRows, Array], Array], rows: ArrayRows, curvature: Array
) -> Array:
    return term(_with_features(features, rows), curvature)


class _WorkingRows(Rows):
    """Enough of the rows for Gram matrices of some features, and for their costs."""

    def __init__(self, rows: Rows, features: Array) -> None:
        d, intercept = rows.columns.n_features, rows.columns.intercept
        self._rows, self._features, self.columns = rows, features, Columns(len(features), intercept)
        self.n_rows, self.n_chunks = rows.n_rows, rows.n_chunks
        self.loss, self.dtype = rows.loss, rows.dtype
        self.n_entries = rows.n_entries and rows.n_entries * len(features) // d

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._rows.total(at, partial(_term_on, self._features, term))


def _diagonals(rows: ArrayRows, curvature: Array) -> Array:
    return rows.design_squares(score_weights(rows, curvature))


def _gram_model(
    problem: LinearProblem, narrow: LinearProblem, point: Point, features: Array, plan: ModelPlan
) -> Model:
    K, working = len(point.x), narrow.rows
    if K == 1:
        gram = plan.block.gram(BlockHessian(narrow, point))
    else:
        gram = MultinomialHessian(narrow, point).gram()
    model = GramModel(problem.rows, features, gram)
    product_seconds = Seconds(problem.rows).product()
    factor_seconds = Seconds(working).factor(K * working.columns.width)
    step_seconds = _STEP_PRODUCTS * product_seconds + _STEP_FACTORS * factor_seconds
    model.renewal_cost = plan.seconds / step_seconds
    model.record(plan.block if K == 1 else Exact(), working)
    return model


def build_model(
    problem: LinearProblem, point: Point, features: Array, planner: Planner, level: int
) -> Model:
    """At the point, for this working set. Each ``level`` asks for a more accurate one."""
    working = _WorkingRows(problem.rows, features)
    plan = planner.model(problem.rows, working, level)
    narrow = replace(problem, rows=working, subsamples=level == 0)
    model: Model
    if plan.kind is ModelKind.COLUMNS:
        model = ColumnModel(cast(SparseRows, problem.rows), features)
    elif plan.kind is ModelKind.GRAM:
        model = _gram_model(problem, narrow, point, features, plan)
    elif plan.kind is ModelKind.BLOCKS:
        weighs = (partial(class_weights, k) for k in range(len(point.x)))
        grams = (plan.block.gram(BlockHessian(narrow, point, weigh)) for weigh in weighs)
        model = ProductModel(problem, features, [_positive_definite(gram) for gram in grams])
        model.record(plan.block, working)
    else:
        diagonals = np.maximum(working.total(point.cache, _diagonals), _LEAST_CURVATURE)
        model = ProductModel(problem, features, list(diagonals))
    model.kind = plan.kind
    return model
