"""The Newton sketch for any smooth convex function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult

from ._optimize.function import FunctionProblem
from ._optimize.newton import Status, minimize, newton_steps
from ._optimize.plan import SOLVERS, Plan, Solver, check_options, growing_sketches
from ._utils.parameters import check_choice, check_int
from ._utils.typing import Array, Data, Seed
from ._utils.validation import check_matrix

__all__ = ["newton_sketch"]

# The time to invert a sketch, in Hessian products. A user's function has no table of costs.
_RENEWAL_COST = 6
# A suboptimality is rounding below this share of the last value, or this of the first.
_LAST_ROUNDING, _FIRST_ROUNDING = 1e-18, 1e-26
_MESSAGES = {
    Status.CONVERGED: "The gradient and the Newton decrement are within tol.",
    Status.MAX_ITER: "max_iter steps did not reach tol. Raise max_iter or sketch_size.",
    Status.STALLED: (
        "No step makes progress. Raise tol, or check that fun is convex and that jac "
        "and hess_sqrt belong to it."
    ),
}


def _check_bounds(bounds: Any, size: int) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    try:
        if isinstance(bounds, Bounds):
            low, high = bounds.lb, bounds.ub
        else:
            low, high = zip(*bounds, strict=True)
            low = [-np.inf if bound is None else bound for bound in low]
            high = [np.inf if bound is None else bound for bound in high]
        low, high = (np.broadcast_to(np.array(b, float), size) for b in (low, high))
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a (low, high) pair for each of "
            f"the {size} entries of x0, with None for no bound."
        ) from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError("bounds leave no feasible point: each needs low <= high.")
    return low, high


def newton_sketch(
    fun: Callable[[Array], float],
    x0: Any,
    *,
    jac: Callable[[Array], Any],
    hess_sqrt: Callable[[Array], Any],
    bounds: Any = None,
    solver: str = "sketch-cg",
    sketch_size: int | str = "auto",
    tol: float = 1e-8,
    max_iter: int = 100,
    callback: Callable[[Array], object] | None = None,
    verbose: int = 0,
    structure: str = "hadamard",
    block_rows: float | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> OptimizeResult:
    """Minimise a smooth convex function whose Hessian has a tall square root.

    Read more in the :ref:`manual <newton_sketch>`.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` is the objective. It may be infinite outside its domain.

    x0 : array-like of shape (n_parameters,)
        The start. It is moved within ``bounds``.

    jac : callable
        ``jac(x)`` is the gradient.

    hess_sqrt : callable
        ``hess_sqrt(x)`` is an array or sparse matrix B of shape
        (n_rows, n_parameters) such that ``B.T @ B`` is the Hessian.

    bounds : scipy.optimize.Bounds or sequence of (low, high), default=None
        Limits on x, with None for no limit. Under bounds, each step minimises the
        sketched model within them, and ``"sketch-cg"`` acts as ``"sketch"``.

    solver : {"sketch-cg", "sketch", "exact"}, default="sketch-cg"
        As in :class:`NewtonSketchLogisticRegression`.

    sketch_size : int or "auto", default="auto"
        The rows of the sketch, at least n_parameters. ``"auto"`` grows when progress
        stalls.

    tol : float, default=1e-8
        The limit on the largest entry of the projected gradient and on half the
        squared Newton decrement. A point that rounding keeps from meeting it counts
        as a success if the decrement is at the rounding level of ``fun``.

    max_iter : int, default=100
        The most steps.

    callback : callable, default=None
        Called with x after each step.

    verbose : int, default=0
        If positive, print a line a step.

    structure : str, default="hadamard"
        The family of the sketch. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each block of the sketch.

    n_jobs : int or None, default=None
        Threads for sketching. None follows the current limit of NumPy's BLAS.

    random_state : int, RandomState instance or None, default=None
        Seeds the sketches. It changes the path, not the minimum.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``jac``, ``success``, ``status`` (0 converged, 1 out of
        steps, 2 stalled), ``message``, ``nit``, ``nfev``, and a ``history`` like the
        classifier's.

    References
    ----------
    .. [1] M. Pilanci and M. J. Wainwright, "Newton Sketch: A Near Linear-Time Optimization
       Algorithm with Linear-Quadratic Convergence", SIAM Journal on Optimization, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin.optimize import newton_sketch
    >>> A = np.random.RandomState(0).randn(2000, 3)
    >>> b = A @ [1.0, 2.0, 3.0]
    >>> result = newton_sketch(
    ...     lambda x: np.sum((A @ x - b) ** 2) / 2,
    ...     np.zeros(3),
    ...     jac=lambda x: A.T @ (A @ x - b),
    ...     hess_sqrt=lambda x: A,
    ... )
    >>> result.x.round(6)
    array([1., 2., 3.])
    """
    check_choice(solver, "solver", SOLVERS)
    options = check_options(
        sketch_size=sketch_size,
        tol=tol,
        max_iter=max_iter,
        verbose=verbose,
        structure=structure,
        block_rows=block_rows,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    for name, function in ("fun", fun), ("jac", jac), ("hess_sqrt", hess_sqrt):
        if not callable(function):
            raise TypeError(f"{name} must be a function of x; got {function!r}.")
    if np.ndim(x0) != 1:
        raise ValueError(f"x0 must have one axis; got the shape {np.shape(x0)}.")
    x = check_matrix(np.asarray(x0)[None], "x0")[0].astype(np.float64)
    check_int(len(x), "The length of x0, whose square is stored,", 1, 2**15)
    options.check_sketch_fits(len(x))
    if options.sketch_size is not None and options.sketch_size < len(x):
        raise ValueError(
            f"sketch_size={sketch_size} cannot capture a Hessian in {len(x)} "
            "parameters. Use several times as many rows, or 'auto'."
        )

    def checked_fun(x: Array) -> float:
        value = np.asarray(fun(x), np.float64)
        if value.size != 1:
            raise ValueError(f"fun must return one number, not the shape {value.shape}.")
        return value.item()

    def checked_jac(x: Array) -> Array:
        gradient = np.array(jac(x), np.float64)
        if gradient.shape != x.shape:
            raise ValueError(f"jac must return the shape {x.shape}, not {gradient.shape}.")
        return gradient

    def checked_root(x: Array) -> Data:
        B = check_matrix(hess_sqrt(x), "hess_sqrt(x)")
        if B.shape[1] != len(x):
            raise ValueError(f"hess_sqrt must return {len(x)} columns, not {B.shape[1]}.")
        if max(float(B.max()), -float(B.min())) > 1e150:
            raise ValueError("hess_sqrt(x) is too large to square. Scale the problem down.")
        return (sp.csr_array(B) if sp.issparse(B) else B).astype(np.float64, copy=False)

    limits = _check_bounds(bounds, len(x))
    problem = FunctionProblem(checked_fun, checked_jac, checked_root, limits, options)
    start = problem.evaluate(x)
    if not np.isfinite(start.value + start.gradient_norm):
        raise ValueError("fun or jac is not finite at x0. Start inside their domain.")
    method = Solver.SKETCH if limits is not None and solver == "sketch-cg" else Solver(solver)
    sketches = growing_sketches(method, options.sketch_size, *problem.root(start).shape)
    plan = Plan(method, initial=sketches[0], renewals=sketches, renewal_cost=_RENEWAL_COST)
    result = minimize(partial(newton_steps, problem, plan), start, options, callback)
    point, status, message = result.point, result.status, _MESSAGES[result.status]
    rounding = max(_LAST_ROUNDING * abs(point.value), _FIRST_ROUNDING * abs(start.value))
    if status is Status.STALLED and 0 < result.suboptimality <= rounding:
        status, message = Status.CONVERGED, "The minimum is reached to rounding."
    return OptimizeResult(
        x=point.x,
        fun=point.value,
        jac=point.cache["jac"],
        success=status is Status.CONVERGED,
        status=int(status),
        message=message,
        nit=result.n_steps,
        nfev=problem.n_evaluations,
        history=result.history,
    )
