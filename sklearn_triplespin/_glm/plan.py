"""The choice of solver and of Hessian model for a logistic problem, by its shape."""

import math
from typing import NamedTuple

from .._optimize.steps import Plan, sketch_plan
from .sparse import DENSE_ENOUGH

# Sides of square arrays: always affordable; over all classes; beside a sparse X.
_SMALL, _MAX_WHOLE, _MAX_SPARSE = 256, 1500, 4096
# Seconds for a multiplication and an addition in BLAS, in float32.
_FLOP = 2.5e-11
# Seconds that a scheduler takes for a pass, and for each of its chunks.
_PASS_COST, _CHUNK_COST = 0.1, 2e-3


class Shape(NamedTuple):
    n_rows: int
    width: int
    # Rows of coefficients: 1 for two classes.
    n_classes: int
    # Stored entries, or None if X is dense.
    n_entries: int | None = None
    # 0 for data in memory.
    n_chunks: int = 0


class Layout(NamedTuple):
    # Each block is inverted among "features" or "samples", or by its "diagonal" alone.
    space: str
    # Blocks: one for the "whole" Hessian, one for "each" class, or one "shared".
    classes: str
    # Whether a sketch may skip samples of little curvature.
    thin: bool


def choose(shape: Shape, solver: str, sketch_size: int | None) -> tuple[Plan, Layout]:
    n, p, K, entries, n_chunks = shape
    overhead = _PASS_COST + _CHUNK_COST * n_chunks if n_chunks else 0.0
    sparse = entries is not None
    # Chunks cannot multiply their rows with one another.
    side = p if p <= max(n, _SMALL) or n_chunks else n
    space = "features" if side == p else "samples"
    if side > _MAX_SPARSE and (sparse or side > n):
        space = "diagonal"

    def gram_cost(width: int) -> float:
        double = sparse or n * p < 2**20
        dense = n * width * (1e-9 + width * _FLOP / 2) * (1 + double) + sparse * n * p * 4e-9
        if entries is None or entries > DENSE_ENOUGH * n * p:
            return dense
        return min(dense, (width / p) ** 2 * (n * (entries / n + 3) ** 2 * 7e-10 + 3e-4))

    def factor_cost(width: int) -> float:
        return width**2 * (width * _FLOP / 2 + 1e-8) + 1e-4 + overhead

    if entries is None:
        product = n * p * max(K, 5) * 8e-11 + 1e-4 + overhead
    else:
        product = (entries * 3e-9 + (n + p) * 1e-8) * K + 1e-4 + overhead

    whole = space == "features" and (K == 1 or K * p <= _MAX_WHOLE)
    # A sketch of the whole Hessian takes a transform for each pair of classes.
    whole = whole and not (solver == "sketch" and K > 10)
    whole_cost = gram_cost(K * p) + factor_cost(K * p)
    automatic = solver == "auto"
    if automatic:
        exact = whole and (
            whole_cost < 4 * product + 2e-3 or (n <= 8 * K * p and whole_cost < 0.02)
        )
        solver = "exact" if exact else "sketch-cg"

    plan = sketch_plan(solver, sketch_size, n, p, n_chunks or 1)
    if space != "features":
        plan = Plan(solver, None)
        cost = factor_cost(n) + n * n * 2e-8 + n * (entries or n * p) * _FLOP
    elif plan.size is None:
        cost = gram_cost(p) + factor_cost(p)
    else:
        cost = n * p * 2.5e-9 + plan.size * p * p * _FLOP / 2 + factor_cost(p)
        if automatic and sketch_size is None and gram_cost(p) + factor_cost(p) < cost:
            plan, cost = Plan(solver, None), gram_cost(p) + factor_cost(p)

    if K == 1 or (whole and (solver != "sketch-cg" or whole_cost < 2e-3)):
        classes = "whole"
    elif K * side**2 <= max(entries or n * p, 2**21) and K * cost < 400 * product:
        classes, cost = "each", K * cost * (1 if plan.size is None else 0.3)
    else:
        classes = "shared"
    model_cost = math.inf if space == "diagonal" else cost / product
    diagonal_first = space == "diagonal" or (
        solver == "sketch-cg" and sketch_size is None and model_cost > (25 if sparse else 100)
    )
    plan = plan._replace(model_cost=model_cost, diagonal_first=diagonal_first)
    return plan, Layout(space, classes, thin=solver == "sketch-cg")
