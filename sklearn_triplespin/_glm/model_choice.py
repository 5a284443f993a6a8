"""The choice of a quadratic model for a working set, by estimated seconds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.factor import PrecisionError
from .._optimize.plan import Exact, Sketched, Solver
from .._optimize.problem import Point
from .._utils.arrays import FLOAT64
from .._utils.typing import Array
from .columns import Columns
from .hessians import BlockHessian, MultinomialHessian, class_weights
from .make_rows import array_rows
from .plan import MAX_FULL_SIDE, MAX_SIDE, NEGLIGIBLE, Seconds, choose_block
from .preconditioners import score_weights
from .problem import LinearProblem
from .quadratic_models import (
    LEAST_CURVATURE,
    ColumnModel,
    GramModel,
    Model,
    ProductModel,
    positive_definite,
)
from .rows import ArrayRows, Evaluation, Rows
from .sparse import SparseRows

# A step of coordinate descent on sparse columns takes about so many products with them.
_COLUMN_PRODUCTS = 10
# A step with an old Gram matrix takes as long as so many Hessian products and factorisations.
_STEP_PRODUCTS, _STEP_FACTORS = 6, 3
# A full Hessian over all classes may cost so many products.
_FULL_PRODUCTS = 200


def _with_features(features: Array, rows: ArrayRows) -> ArrayRows:
    d, intercept, _ = rows.columns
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


class _SomeColumns(Rows):
    """Enough of the rows for Gram matrices of some features, and for their costs."""

    def __init__(self, rows: Rows, features: Array) -> None:
        d, intercept, _ = rows.columns
        self._rows, self._features, self.columns = rows, features, Columns(len(features), intercept)
        self.n_rows, self.n_chunks = rows.n_rows, rows.n_chunks
        self.loss, self.dtype = rows.loss, rows.dtype
        self.n_entries = rows.n_entries and rows.n_entries * len(features) // d

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._rows.total(at, partial(_term_on, self._features, term))


def _diagonals(rows: ArrayRows, curvature: Array) -> Array:
    return rows.design_squares(score_weights(rows, curvature))


class _Gram(NamedTuple):
    """How to compute one block of the working set's Hessian, and the seconds for all blocks."""

    way: Exact | Sketched
    seconds: float


def _choose_gram(some: _SomeColumns, solver: Solver, sketch_size: int | None, rung: int) -> _Gram:
    block, K = choose_block(some, solver, sketch_size), some.loss.n_scores
    exact_seconds = Seconds(some).exact(K)
    ladder = [way for way in block.ladder if isinstance(way, Exact | Sketched)] or [Exact()]
    if solver is Solver.AUTO and sketch_size is None and exact_seconds < NEGLIGIBLE:
        ladder = [Exact()]
    if rung > len(ladder) and some.dtype != FLOAT64:
        raise PrecisionError
    way = ladder[min(rung, len(ladder) - 1)]
    return _Gram(way, block.seconds if K == 1 and isinstance(way, Sketched) else exact_seconds)


def _labelled(model: Model, way: Exact | Sketched, rows: Rows) -> Model:
    """The model, with what the history says of it."""
    model.sketched = isinstance(way, Sketched)
    model.n_rows = way.size if isinstance(way, Sketched) else rows.n_rows
    return model


class _Builder:
    """Builds each kind of model, at one point and for one working set."""

    def __init__(
        self, problem: LinearProblem, point: Point, features: Array, subsamples: bool
    ) -> None:
        self.problem, self.point, self.features = problem, point, features
        self.some = _SomeColumns(problem.rows, features)
        self.narrow = replace(problem, rows=self.some, subsamples=subsamples)
        self.product_seconds = Seconds(problem.rows).product()

    def gram_model(self, gram: _Gram) -> Model:
        K = len(self.point.x)
        way, hessian = (gram.way, BlockHessian) if K == 1 else (Exact(), MultinomialHessian)
        model = GramModel(
            self.problem.rows, self.features, way.gram(hessian(self.narrow, self.point))
        )
        factor_seconds = Seconds(self.some).factor(K * self.some.columns.width)
        step_seconds = _STEP_PRODUCTS * self.product_seconds + _STEP_FACTORS * factor_seconds
        model.renewal_cost = gram.seconds / step_seconds
        return _labelled(model, way, self.some)

    def block_model(self, way: Exact | Sketched) -> Model:
        weighs = (partial(class_weights, k) for k in range(len(self.point.x)))
        hessians = (BlockHessian(self.narrow, self.point, weigh) for weigh in weighs)
        blocks = [positive_definite(way.gram(hessian)) for hessian in hessians]
        return _labelled(ProductModel(self.problem, self.features, blocks), way, self.some)

    def diagonal_model(self) -> Model:
        diagonals = np.maximum(self.some.total(self.point.cache, _diagonals), LEAST_CURVATURE)
        return ProductModel(self.problem, self.features, list(diagonals))

    def quickest(self, gram: _Gram, accurate: bool) -> Model:
        """``accurate`` says that a rougher model has made slow progress."""
        rows, K, width = self.problem.rows, len(self.point.x), self.some.columns.width
        products = gram.seconds / self.product_seconds
        full = (
            width <= MAX_SIDE
            if K == 1
            else K * width <= MAX_FULL_SIDE and products < _FULL_PRODUCTS
        )
        # A working set tends to hold the fullest columns, which cost more than it seems.
        cheap = width == rows.columns.width and products < _COLUMN_PRODUCTS
        if isinstance(rows, SparseRows) and not (full and (accurate or cheap)):
            return ColumnModel(rows, self.features)
        if full:
            return self.gram_model(gram)
        if K > 1 and K * width**2 <= MAX_SIDE**2:
            return self.block_model(gram.way)
        return self.diagonal_model()


def build_model(
    problem: LinearProblem,
    point: Point,
    features: Array,
    solver: Solver,
    sketch_size: int | None,
    rung: int,
) -> Model:
    """The quickest model at the point. Each ``rung`` asks for a more accurate one."""
    builder = _Builder(problem, point, features, subsamples=rung == 0)
    return builder.quickest(_choose_gram(builder.some, solver, sketch_size, rung), rung > 0)
