"""Quadratic models of the smooth part on a working set, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._backend.lasso import Sweeps
from .._optimize.factor import PrecisionError, mirror
from .._optimize.lasso import accelerate, soft_threshold, solve_lasso
from .._optimize.plan import Exact, Sketched, Solver
from .._optimize.problem import Point
from .._utils.arrays import FLOAT64, NotFiniteError
from .._utils.typing import Array
from .columns import Columns
from .hessians import BlockHessian, MultinomialHessian, class_weights
from .labelled import array_rows
from .plan import MAX_FULL_SIDE, MAX_SIDE, NEGLIGIBLE, Seconds, choose_block
from .preconditioners import score_weights
from .problem import LinearProblem
from .rows import ArrayRows, Evaluation, Rows
from .sparse import SparseRows

# Added to a Gram matrix's diagonal, as a share of it, for each size of float.
_JITTER = {4: 1e-6, 8: 1e-13}
# A secant whose curvature is off by more than this factor may be rounding, and is ignored.
_SECANT_RANGE = 100
# A step of coordinate descent on sparse columns takes about so many products with them.
_COLUMN_PRODUCTS = 10
# Its most sweeps, and the share of its gain in the last one.
_COLUMN_SWEEPS, _COLUMN_TOLERANCE = 1000, 1e-3
# The most that it lets one coefficient change a typical score. Beyond that the curvature of a rare
# feature's few samples has changed too much.
_MAX_CHANGE = 2.0
# A step with an old Gram matrix takes as long as so many Hessian products and factorisations.
_STEP_PRODUCTS, _STEP_FACTORS = 6, 3
# A full Hessian over all classes may cost so many products.
_FULL_PRODUCTS = 200


def _with_features(features: Array, rows: ArrayRows) -> ArrayRows:
    d, intercept, centre = rows.columns
    if len(features) == d:
        return rows
    # Sparse rows are centred already.
    centre = None if centre is None or sp.issparse(rows.X) else centre[features]
    X = rows.X[:, features] if sp.issparse(rows.X) else rows.X.take(features, axis=1)
    columns = Columns(len(features), intercept, centre)
    own = array_rows(X, rows.targets, rows.weights, rows.loss, columns, rows.n_jobs)
    own.seed, own.dtype = rows.seed, rows.dtype
    return own


def _term_on(
    features: Array, term: Callable[[ArrayRows, Array], Array], rows: ArrayRows, curvature: Array
) -> Array:
    return term(_with_features(features, rows), curvature)


class _SomeColumns(Rows):
    """Enough of the rows for Gram matrices of some features, and for their costs."""

    def __init__(self, rows: Rows, features: Array) -> None:
        d, intercept, _ = rows.columns
        self._rows, self._features, self.columns = rows, features, Columns(len(features), intercept)
        self.n_rows, self.n_chunks, self.loss, self.dtype = (
            rows.n_rows,
            rows.n_chunks,
            rows.loss,
            rows.dtype,
        )
        self.n_entries = rows.n_entries and rows.n_entries * len(features) // d

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._rows.total(at, partial(_term_on, self._features, term))


class Model:
    """Coefficients outside ``features`` are 0, and stay so."""

    # The steps with this model that take as long as building another.
    renewal_cost = 0.0
    # Whether it still serves at other points.
    outlasts_point = False
    # For the history: the rows of its square root, and the products in its last ``minimum``.
    n_rows, sketched, n_products = 0, False, 0

    def __init__(self, rows: Rows, features: Array) -> None:
        self.features = features
        self.columns = np.append(features, np.arange(rows.columns.n_features, rows.columns.width))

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


def _symmetric(gram: Array) -> Array:
    """Positive definite, in float64 and C order, from a lower triangle."""
    full = np.ascontiguousarray(mirror(gram).T, FLOAT64)
    diagonal = full.diagonal() * (1 + _JITTER[gram.itemsize])
    if not np.isfinite(diagonal).all():
        raise PrecisionError if gram.itemsize == 4 else NotFiniteError
    np.fill_diagonal(full, np.maximum(diagonal, np.finfo(FLOAT64).tiny ** 0.5))
    return full


def _with_ridge(gram: Array, ridge: Array) -> Array:
    return gram + np.diag(ridge) if ridge.any() else gram


class GramModel(Model):
    """An exact or sketched Hessian of the loss, which BFGS updates keep up with the steps."""

    outlasts_point = True

    def __init__(self, rows: Rows, features: Array, gram: Array) -> None:
        super().__init__(rows, features)
        self._gram = _symmetric(gram)

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        gram, thresholds = (
            _with_ridge(self._gram, np.tile(ridge, len(x))),
            np.tile(thresholds, len(x)),
        )
        return solve_lasso(gram, gradient.ravel(), thresholds, x.ravel(), floor).reshape(x.shape)

    def follow(self, before: Point, after: Point) -> None:
        move = (after.x - before.x)[:, self.columns].ravel()
        change = (after.cache.gradient - before.cache.gradient)[:, self.columns].ravel()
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
        self._X, self._weights, self.n_rows = (
            rows.design_columns[:, self.columns],
            rows.weights,
            rows.n_rows,
        )

    def _minimum(
        self, point: Point, x: Array, gradient: Array, ridge: Array, thresholds: Array, floor: float
    ) -> Array:
        P = np.ascontiguousarray(np.atleast_2d(point.cache.losses.curvature))
        sweeps, thresholds = (
            Sweeps(_COLUMN_SWEEPS, _COLUMN_TOLERANCE, floor),
            np.tile(thresholds, (len(x), 1)),
        )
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

        def approximate(V: Array) -> Array:
            return np.array(
                [b @ v if b.ndim == 2 else b * v for b, v in zip(blocks, V, strict=True)]
            )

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

        return accelerate(product, approximate, minimise, gradient, x, floor)


def _diagonals(rows: ArrayRows, curvature: Array) -> Array:
    H = score_weights(rows, curvature)
    return np.column_stack([rows.weighted_squares(H), H.sum(axis=1)])[:, : rows.columns.width]


def _build(
    problem: LinearProblem,
    point: Point,
    features: Array,
    solver: Solver,
    sketch_size: int | None,
    rung: int,
) -> Model:
    rows, K = problem.rows, len(point.x)
    some = _SomeColumns(rows, features)
    seconds, width, block = (
        Seconds(some),
        some.columns.width,
        choose_block(some, solver, sketch_size),
    )
    ladder = [way for way in block.ladder if isinstance(way, Exact | Sketched)] or [Exact()]
    if solver is Solver.AUTO and sketch_size is None and seconds.exact(K) < NEGLIGIBLE:
        ladder = [Exact()]
    if rung > len(ladder) and rows.dtype != FLOAT64:
        raise PrecisionError
    way, product = ladder[min(rung, len(ladder) - 1)], Seconds(rows).product()
    gram_seconds = block.seconds if K == 1 and isinstance(way, Sketched) else seconds.exact(K)
    full = (
        width <= MAX_SIDE
        if K == 1
        else K * width <= MAX_FULL_SIDE and gram_seconds < _FULL_PRODUCTS * product
    )
    # A part of the columns tends to have the fullest, so its Gram matrix costs more than it seems.
    cheap = width == rows.columns.width and gram_seconds < _COLUMN_PRODUCTS * product
    if isinstance(rows, SparseRows) and not (full and (rung or cheap)):
        return ColumnModel(rows, features)
    own = replace(problem, rows=some, subsamples=rung == 0)
    model: Model
    if full:
        way = way if K == 1 else Exact()
        model = GramModel(
            rows, features, way.gram((BlockHessian if K == 1 else MultinomialHessian)(own, point))
        )
        model.renewal_cost = gram_seconds / (
            _STEP_PRODUCTS * product + _STEP_FACTORS * seconds.factor(K * width)
        )
    elif K > 1 and K * width**2 <= MAX_SIDE**2:
        hessians = (BlockHessian(own, point, partial(class_weights, k)) for k in range(K))
        model = ProductModel(problem, features, [_symmetric(way.gram(h)) for h in hessians])
    else:
        diagonals = np.maximum(some.total(point.cache, _diagonals), np.finfo(FLOAT64).tiny ** 0.5)
        return ProductModel(problem, features, list(diagonals))
    model.sketched = isinstance(way, Sketched)
    model.n_rows = way.size if isinstance(way, Sketched) else rows.n_rows
    return model


def build_model(
    problem: LinearProblem,
    point: Point,
    features: Array,
    solver: Solver,
    sketch_size: int | None,
    rung: int,
) -> Model:
    """The quickest model at the point. Each ``rung`` asks for a more accurate one."""
    try:
        return _build(problem, point, features, solver, sketch_size, rung)
    except PrecisionError:
        return _build(problem.in_float64(), point, features, solver, sketch_size, rung)
