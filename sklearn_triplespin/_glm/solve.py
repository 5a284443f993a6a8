"""Fits one linear model, whatever its loss and wherever its rows lie."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from .._optimize.newton import Result, in_turn, minimize, newton_steps
from .._optimize.plan import Exact, Options, Plan, Preconditioner, Sketched, Solver
from .._optimize.problem import Inverse, Point
from .._utils.typing import Array
from .array_rows import array_rows
from .plan import Planner
from .preconditioners import Diagonal, PerClass, Shared
from .problem import BlockHessian, L2Penalty, LinearProblem
from .quadratic_models import Model
from .redundant import RowSpace, find_redundancy, find_row_space
from .rows import ArrayRows, Columns, Evaluation, Rows
from .uncorrelated import lbfgs_steps

# Only the penalty stands in for the skipped rows of a rare feature, so a sketch subsamples only
# above this strength for each row. A subspace relies on the penalty in the same way.
_SUBSAMPLING_STRENGTH = 1e-5


def _is_strong(penalty: L2Penalty, rows: Rows) -> bool:
    """Whether it bounds the curvature well away from 0."""
    least = penalty.strengths[: rows.columns.n_features].min()
    return bool(least * rows.n_rows > _SUBSAMPLING_STRENGTH)


class Optimum(NamedTuple):
    coefficients: Array
    # How the iteration went, and what ran.
    result: Result
    solver: Solver


@dataclass
class WarmStart:
    """What one fit leaves to the next, which has the same rows and a weaker penalty."""

    # Under an L2 penalty: the last Gram matrix of each block, and the loss at the last optimum.
    grams: dict[Any, Array] = field(default_factory=dict)
    evaluation: Evaluation | None = None
    # Under a penalty with an L1 part: the last model.
    model: Model | None = None


class _Cached(NamedTuple):
    """Stores the Gram matrix of each block. It lacks the penalty, so it suits any."""

    block: Exact | Sketched
    grams: dict[Any, Array]
    reuses: bool

    @property
    def name(self) -> str:
        return self.block.name

    def invert(self, hessian: BlockHessian) -> Inverse:
        # Folds may differ in their classes, and each class may have its own block.
        key = type(hessian), len(hessian.point.x), getattr(hessian.weigh, "args", ())
        gram = self.grams.get(key) if self.reuses else None
        if gram is None or gram.itemsize < hessian.rows.dtype.itemsize:
            gram = self.grams[key] = self.block.gram(hessian)
        inverse = hessian.invert(gram.copy("F"))
        return inverse._replace(
            gives_steps=inverse.gives_steps and not self.reuses,
            n_rows=self.block.size if isinstance(self.block, Sketched) else hessian.n_rows,
            sketched=isinstance(self.block, Sketched),
        )


def _cached(plain: Preconditioner, grams: dict[Any, Array], reuses: bool) -> Preconditioner:
    if isinstance(plain, PerClass | Shared):
        return type(plain)(_cached(plain.block, grams, reuses))
    return _Cached(plain, grams, reuses) if isinstance(plain, Exact | Sketched) else plain


def _reusing_grams(plan: Plan, grams: dict[Any, Array]) -> Plan:
    """The plan starts with these Gram matrices, and stores those that it renews."""
    if plan.solver is not Solver.SKETCH_CG:  # only conjugate gradients make up for an old one
        return plan
    return plan._replace(
        initial=_cached(plan.renewals[0] if grams else plan.initial, grams, reuses=True),
        renewals=[_cached(renewal, grams, reuses=False) for renewal in plan.renewals],
        quasi_newton=plan.quasi_newton and not grams,
    )


def _first_point(problem: LinearProblem, starts: list[Array], warm: WarmStart | None) -> Point:
    if warm and warm.evaluation:  # a Newton step from there extrapolates along the path
        return problem.point(warm.evaluation)
    points = (problem.evaluate(problem.rows.loss.project(start)) for start in starts)
    return min(points, key=lambda point: point.value)


def solve(
    rows: Rows,
    penalty: L2Penalty,
    starts: list[Array],
    planner: Planner,
    options: Options,
    warm: WarmStart | None = None,
) -> Optimum:
    """From the best of ``starts``, or from where the last fit with this ``warm`` ended."""
    strong = _is_strong(penalty, rows)
    plan = planner.newton(rows, penalised=strong)
    if warm:
        plan = _reusing_grams(plan, warm.grams)
    subsamples = strong and plan.solver is Solver.SKETCH_CG
    problem = LinearProblem(rows, penalty, options.sketcher, subsamples)
    method = partial(newton_steps, problem, plan)
    if planner.is_free and strong and not warm:
        method = partial(in_turn, partial(lbfgs_steps, problem, plan.renewal_cost), method)
    result = minimize(method, _first_point(problem, starts, warm), options)
    if warm:
        warm.evaluation = result.point.cache
    return Optimum(result.point.x, result, plan.solver if result.sketched else Solver.EXACT)


def _in_row_space(rows: ArrayRows, space: RowSpace) -> ArrayRows:
    """The same rows, with their coordinates in that space as features."""
    intercept = rows.columns.intercept
    axes = space.basis[:-1] if intercept else space.basis
    Z, columns = rows.scores(axes).T.copy(), Columns(len(axes), intercept)
    return array_rows(Z, rows.targets, rows.weights, rows.loss, columns, rows.n_jobs)


def solve_unpenalised(
    rows: Rows,
    penalty: L2Penalty,
    starts: list[Array],
    planner: Planner,
    options: Options,
    epsilons: Array,
) -> Optimum:
    """As ``solve``, where the penalty is too weak to keep a fit from following the rounding of
    the columns, whose relative sizes are ``epsilons``."""
    found = None
    if isinstance(planner.newton(rows, penalised=False).initial, Diagonal):
        # The search costs a factorisation, so it waits until the fit has needed one.
        found = solve(rows, penalty, starts, planner, options)
        if not found.result.history["sketch_size"].any():
            return found
    block = planner.block(rows)
    if isinstance(block, Exact | Sketched):
        problem = LinearProblem(rows, penalty, options.sketcher)
        if redundancy := find_redundancy(problem, block, epsilons):
            held = L2Penalty(penalty.strengths + redundancy.strengths)
            found = solve(rows, held, starts, planner, options)
            return found._replace(coefficients=redundancy.shortest(found.coefficients))
    elif isinstance(rows, ArrayRows) and (space := find_row_space(rows, epsilons)):
        strengths = L2Penalty(space.basis**2 @ penalty.strengths)
        starts = [start @ space.inverse for start in starts]
        found = solve(_in_row_space(rows, space), strengths, starts, planner, options)
        return found._replace(coefficients=found.coefficients @ space.basis)
    return found or solve(rows, penalty, starts, planner, options)
