"""Fits one linear model, whatever its loss and wherever its rows lie."""

from functools import partial

from .._optimize.newton import Result, minimize
from .._optimize.options import Options
from .._optimize.plan import Exact, Sketched, Solver
from .._utils.typing import Array
from .columns import Columns
from .easy import easy_steps
from .make_rows import array_rows
from .penalty import L2Penalty
from .plan import choose_block, choose_plan
from .preconditioners import Diagonal
from .problem import LinearProblem
from .redundant import find_redundancy, find_row_space
from .rows import ArrayRows, Rows

# Only the penalty stands in for the skipped rows of a rare feature, so a sketch subsamples only
# above this strength for each row. A subspace relies on the penalty in the same way.
_SUBSAMPLING_STRENGTH = 1e-5


def is_strong(penalty: L2Penalty, rows: Rows) -> bool:
    """Whether it bounds the curvature well away from 0."""
    least = penalty.strengths[: rows.columns.n_features].min()
    return bool(least * rows.n_rows > _SUBSAMPLING_STRENGTH)


def solve(
    rows: Rows, penalty: L2Penalty, starts: list[Array], solver: Solver, options: Options
) -> tuple[Array, Result, Solver]:
    """The coefficients, how the iteration from the best of ``starts`` went, and what ran."""
    strong = is_strong(penalty, rows)
    plan = choose_plan(rows, solver, options.sketch_size, penalised=strong)
    subsamples = strong and plan.solver is Solver.SKETCH_CG
    problem = LinearProblem(rows, penalty, options.sketcher, subsamples)
    points = (problem.evaluate(rows.loss.project(start)) for start in starts)
    free_choice = solver is Solver.AUTO and options.sketch_size is None
    prelude = partial(easy_steps, problem, plan.renewal_cost) if free_choice and strong else None
    result = minimize(problem, min(points, key=lambda p: p.value), plan, options, prelude=prelude)
    return result.point.x, result, plan.solver if result.sketched else Solver.EXACT


def solve_unpenalised(
    rows: Rows,
    penalty: L2Penalty,
    starts: list[Array],
    solver: Solver,
    options: Options,
    epsilons: Array,
) -> tuple[Array, Result, Solver]:
    """As ``solve``, where the penalty is too weak to keep a fit from following the rounding of
    the columns, whose relative sizes are ``epsilons``."""
    found = None
    if isinstance(choose_plan(rows, solver, options.sketch_size).opening, Diagonal):
        # The search costs a factorisation, so it waits until the fit has needed one.
        found = solve(rows, penalty, starts, solver, options)
        if not found[1].history["sketch_size"].any():
            return found
    block = choose_block(rows, solver, options.sketch_size).ladder[0]
    if isinstance(block, Exact | Sketched):
        problem = LinearProblem(rows, penalty, options.sketcher)
        if redundancy := find_redundancy(problem, block, epsilons):
            held = L2Penalty(penalty.strengths + redundancy.strengths)
            W, result, ran = solve(rows, held, starts, solver, options)
            return redundancy.shortest(W), result, ran
    elif isinstance(rows, ArrayRows) and (space := find_row_space(rows, epsilons)):
        intercept, rank = rows.columns.intercept, len(space.basis) - rows.columns.intercept
        Z, columns = rows.scores(space.basis[:rank]).T.copy(), Columns(rank, intercept)
        narrow = array_rows(Z, rows.targets, rows.weights, rows.loss, columns, rows.n_jobs)
        strengths = L2Penalty(space.basis**2 @ penalty.strengths)
        starts = [start @ space.inverse for start in starts]
        W, result, ran = solve(narrow, strengths, starts, solver, options)
        return W @ space.basis, result, ran
    return found or solve(rows, penalty, starts, solver, options)
