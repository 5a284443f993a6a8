"""The solver's settings, from an estimator's parameters, and the warning that they fell short."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .._optimize.newton import Result, Status
from .._optimize.options import Options, check_options
from .._optimize.plan import SOLVERS, Solver


def solver_options(model: Any, verbose: Any) -> Options:
    return check_options(
        model.sketch_size,
        model.tol,
        model.max_iter,
        verbose,
        model.structure,
        model.block_rows,
        model.n_jobs,
        model.random_state,
    )


def own_solver(name: str) -> Solver:
    return Solver(name) if name in SOLVERS else Solver.AUTO


def warn_if_unconverged(result: Result, options: Options) -> None:
    if result.status is Status.CONVERGED:
        return
    cause = f"max_iter={options.max_iter} steps did not reach"
    remedy = "Raise max_iter, or sketch_size if you have set it."
    if result.status is Status.STALLED:
        cause, remedy = "Rounding stopped the solver short of", "Raise tol, or scale the data."
    warnings.warn(
        f"{cause} tol={options.tol}: the gradient norm is "
        f"{result.point.gradient_norm:.2g}, and the objective may still fall by "
        f"{result.suboptimality:.2g}. {remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )
