"""Several independent linear models on the same rows, which share every pass over them.

Their loss is an ``EachTarget``. Each has its own block of the Hessian and its own step length.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.products import inner
from .._optimize.line_search import line_search
from .._optimize.plan import Exact, Plan, Preconditioner, Solver
from .._optimize.problem import Inverse, Point
from .._utils.typing import Array
from .plan import Seconds, choose_block, is_dear
from .preconditioners import Diagonal
from .problem import BlockHessian, L2Penalty, LinearProblem, class_weights, penalised_line
from .rows import ArrayRows, Rows

# In chunks, a whole step spares a pass. It is taken if it gains this share of what the best would.
_WHOLE_STEP_SHARE = 0.7


class SeparableProblem(LinearProblem):
    """Its penalty has a row of strengths for each target."""

    def count_systems(self) -> int:
        return self.rows.loss.n_scores

    def hessian(self, point: Point) -> BlockHessian:
        return BlockHessian(self, point)

    def block(self, point: Point, k: int) -> BlockHessian:
        """The Hessian of target k."""
        own = replace(self, penalty=L2Penalty(self.penalty.strengths[k]))
        return BlockHessian(own, point, partial(class_weights, k))

    def step_length(self, point: Point, direction: Array, scores: Array | None) -> float | Array:
        if self.rows.loss.is_quadratic:
            return 1.0
        lengths, best_gain, whole_gain = np.zeros((len(direction), 1)), 0.0, 0.0
        for k, above_tangent in enumerate(self.rows.lines(point.cache, direction, scores)):
            slope = inner(point.gradient[k], direction[k])
            curvature = inner(self.penalty.strengths[k] * direction[k], direction[k])
            line = penalised_line(above_tangent, point.value, slope, curvature)
            if slope < 0:
                lengths[k] = line_search(line, point.value, slope, self.longest_step)
            if self.rows.n_chunks:
                best_gain += point.value - line(lengths[k, 0])[0]
                whole_gain += point.value - line(1.0)[0]
        return 1.0 if whole_gain > _WHOLE_STEP_SHARE * best_gain else lengths


def group_by_hessian(strengths: Array, same_curvature: bool) -> list[Array]:
    """The targets that share each block."""
    if not same_curvature:
        return list(np.arange(len(strengths))[:, None])
    return [np.flatnonzero(strengths[:, 0] == strength) for strength in np.unique(strengths[:, 0])]


def _has_same_curvature(rows: Rows, point: Point) -> bool:
    """Whether the loss has the same Hessian for all targets. At zero the first one's stands for
    all, which is exact for labels of +1 and -1."""
    return rows.loss.is_quadratic or not point.x.any()


def _block_grams(targets: list[int], rows: ArrayRows, curvature: Array) -> Array:
    width = rows.columns.width
    # Each matrix is in Fortran order, so that LAPACK factorises it in place.
    grams = np.empty((len(targets), width, width), rows.dtype).transpose(0, 2, 1)
    for gram, k in zip(grams, targets, strict=True):
        gram[...] = rows.gram(np.sqrt(class_weights(k, rows, curvature))[None])
    return grams


def _exact_inverses(hessian: BlockHessian, targets: list[int]) -> list[Inverse]:
    """From one pass."""
    if _has_same_curvature(hessian.rows, hessian.point):
        gram = hessian.problem.block(hessian.point, 0).gram()
        grams = [gram, *(gram.copy(order="F") for _ in targets[1:])]
    else:
        grams = list(hessian.total(partial(_block_grams, targets)))
    blocks = (hessian.problem.block(hessian.point, k) for k in targets)
    return [block.invert(gram) for block, gram in zip(blocks, grams, strict=True)]


class PerTarget(NamedTuple):
    """An inverse of each block of the Hessian."""

    block: Preconditioner

    @property
    def name(self) -> str:
        return f"{self.block.name}, per target"

    def invert(self, hessian: BlockHessian) -> Inverse:
        problem, point = hessian.problem, hessian.point
        same_curvature = _has_same_curvature(hessian.rows, point)
        groups = group_by_hessian(problem.penalty.strengths, same_curvature)
        firsts = [group[0] for group in groups]
        if isinstance(self.block, Exact):
            inverses = _exact_inverses(hessian, firsts)
        else:
            inverses = [self.block.invert(problem.block(point, k)) for k in firsts]

        def solve(B: Array) -> Array:
            solved = np.empty(B.shape)
            for group, inverse in zip(groups, inverses, strict=True):
                solved[group] = inverse.solve(B[group])
            return solved

        return Inverse(solve, gives_steps=all(inverse.gives_steps for inverse in inverses))


def exact_plan(rows: Rows) -> Plan:
    """Newton's method with the exact Hessian, which under a quadratic loss never changes."""
    exact = PerTarget(Exact())
    return Plan(Solver.EXACT, exact, [exact], math.inf if rows.loss.is_quadratic else 0.0)


def choose_separable_plan(problem: SeparableProblem) -> Plan:
    """For dense or sparse columns. Where factors are dear, the diagonal is tried first."""
    rows = problem.rows
    block = choose_block(rows, Solver.EXACT, None)
    if block.seconds == math.inf:
        return Plan(Solver.SKETCH_CG, Diagonal(), [Diagonal()], renewal_cost=math.inf)
    n_blocks = len(group_by_hessian(problem.penalty.strengths, rows.loss.is_quadratic))
    cost = n_blocks * block.seconds / Seconds(rows).product()
    factors = PerTarget(block.preconditioners[0])
    if is_dear(rows, cost):
        return Plan(Solver.SKETCH_CG, Diagonal(), [factors], renewal_cost=cost)
    if isinstance(factors.block, Exact):
        return exact_plan(rows)
    return Plan(Solver.SKETCH_CG, factors, [factors], renewal_cost=cost)
