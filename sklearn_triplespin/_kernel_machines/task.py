"""What every solver of a kernel machine is given, what it gives back, and when it stops."""

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from .._glm.loss import Loss, Moments
from .._utils.arrays import FLOAT64, NotFiniteError
from .._utils.parameters import warn
from .._utils.typing import Array, DType

# No training error or spread counts as less than this share of the targets.
RESOLUTION = 1e-4


class Intercept(Enum):
    NONE = auto()
    # As in Ridge.
    FREE = auto()
    # As in LinearSVC: the coefficient of one more feature, which is always 1.
    PENALISED = auto()


class Route(Enum):
    # For the dual variables: from the whole kernel matrix, a block at a time, or all in each pass.
    DIRECT = "a direct solve"
    BLOCKS = "block coordinate descent"
    CONJUGATE_GRADIENTS = "preconditioned conjugate gradients"
    # For the coefficients: with the Hessian of all rows, or with that of a few.
    NEWTON = "Newton's method"
    QUASI_NEWTON = "preconditioned L-BFGS"


class Yardstick(NamedTuple):
    """What ``tol`` is a share of: each target's training error, within limits.

    Where the labels are mostly noise, the training error is far larger than anything that the
    model can learn. The spread of the scores then tells what error would matter.
    """

    # The upper limit, as a share of the scores' standard deviation.
    spread_share: float
    # The rest are for the dual solver, whose error lies in the model's finest details.
    # A lower limit, as a share of the targets' standard deviation, and an upper one in their unit.
    least_share: float = 0.0
    most_error: float = math.inf
    # An upper limit, as a multiple of sqrt(alpha) |w|. It bounds the error far from the rows too.
    penalty_multiple: float | None = None
    # For every solver: a lower limit in the targets' unit.
    least_error: float = 0.0

    def _limited(self, errors: Array, moments: Moments) -> Array:
        most = self.spread_share**2 * (moments.squared_scores - moments.scores**2)
        # Outliers swell the targets, but not the scores or the derivative of a robust loss.
        fitted = moments.squared_residuals + moments.squared_scores
        least = RESOLUTION**2 * np.minimum(moments.squared_targets, fitted)
        return np.maximum(np.minimum(np.maximum(errors, self.least_error**2), most), least)

    def squares(self, moments: Moments) -> Array:
        """Its square for each target."""
        return self._limited(moments.squared_residuals, moments)

    def dual_squares(self, moments: Moments, penalties: Array) -> Array:
        """``penalties`` is alpha |w|^2."""
        least = self.least_share**2 * (moments.squared_targets - moments.targets**2)
        errors = np.minimum(np.maximum(moments.squared_residuals, least), self.most_error**2)
        if self.penalty_multiple:
            errors = np.minimum(errors, self.penalty_multiple**2 * penalties)
        return self._limited(errors, moments)


def relative_error(squared_distances: Array, squared_yardsticks: Array) -> float:
    """The root mean square over the targets, given how far each is from its optimum."""
    if not np.isfinite(squared_distances + squared_yardsticks).all():
        raise NotFiniteError
    shares = np.maximum(squared_distances, 0) / np.maximum(squared_yardsticks, np.finfo(float).tiny)
    return float(np.sqrt(np.mean(shares)))


class Task(NamedTuple):
    """Minimise sum(weights * loss) + alpha |w|^2 / 2 for each target. The weights add up to 1."""

    # One for each target.
    alphas: Array
    loss: Loss
    intercept: Intercept
    yardstick: Yardstick
    # Up to so many rows, the dual is always solved from its whole Gram matrix.
    direct_rows: int
    tol: float
    max_iter: int
    verbose: bool
    n_jobs: int | None
    rng: np.random.RandomState

    def select(self, targets: Array) -> "Task":
        return self._replace(alphas=self.alphas[targets])

    @property
    def has_dual(self) -> bool:
        return self.loss.dual_form(np.ones(1)) is not None


class MachineSolution(NamedTuple):
    # A row for each target, and a column for each feature or each sample.
    coef: Array
    intercept: Array
    route: Route
    n_iter: int
    # What ``tol`` is compared with: the solver's own error over the yardstick.
    error: float
    # Whether the penalty was lost in rounding, so that a stronger one changed the model.
    is_ill_conditioned: bool = False


def solve_in_groups(
    solve: Callable[[Array], MachineSolution], groups: list[Array], dtype: DType = FLOAT64
) -> MachineSolution:
    """Joins the solutions for some targets at a time. The coefficients get this float type."""
    whole, n_targets = solve(groups[0]), sum(map(len, groups))
    coef, intercept = np.empty((n_targets, whole.coef.shape[1]), dtype), np.empty(n_targets)
    for group in groups:
        part = whole if group is groups[0] else solve(group)
        coef[group], intercept[group] = part.coef, part.intercept
        whole = MachineSolution(
            coef,
            intercept,
            part.route,
            n_iter=max(whole.n_iter, part.n_iter),
            error=max(whole.error, part.error),
            is_ill_conditioned=whole.is_ill_conditioned or part.is_ill_conditioned,
        )
    return whole


def iterate(errors: Iterator[float], task: Task) -> tuple[int, float]:
    """Run a solver, which yields its error after each pass. Returns the passes and that error."""
    n_iter, error = 0, np.inf
    for n_iter, error in enumerate(islice(errors, task.max_iter), 1):
        if task.verbose:
            print(f"pass {n_iter:3}: relative error {error:.3g}", flush=True)
        if error <= task.tol:
            break
    return n_iter, error


def warn_unless_solved(found: MachineSolution, task: Task, remedy: str | None = None) -> None:
    """``remedy`` is for an estimator that has no penalty, tol or max_iter."""
    scaling = "Scale the features, or strengthen the penalty."
    if found.is_ill_conditioned:
        warn(
            "The penalty is too weak to be told from the kernel's rounding, so the model may be "
            f"far from the optimum. {remedy or scaling}",
            LinAlgWarning,
        )
    elif not found.error <= task.tol:
        own = "Raise max_iter or tol, or strengthen the penalty."
        if found.n_iter < task.max_iter:
            own = f"Rounding stopped them. {scaling}"
        warn(
            f"{found.n_iter} passes did not reach tol={task.tol}: the relative error is "
            f"{found.error:.2g}. {remedy or own}",
            ConvergenceWarning,
        )
