"""What every solver of a kernel machine is given, and what it gives back."""

from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .losses import Loss

# A fit that nearly interpolates is judged as if its training error were this share of y.
LEAST_ERROR = 1e-4


class Intercept(Enum):
    NONE = auto()
    # As in Ridge.
    FREE = auto()
    # As in LinearSVC: the coefficient of one more feature, which is always 1.
    PENALISED = auto()


class Task(NamedTuple):
    """Minimise sum(weights * loss) + alpha |w|^2 for each target, with a squared loss or hinge."""

    alpha: float
    loss: Loss
    intercept: Intercept
    tol: float
    max_iter: int
    verbose: bool
    n_jobs: int | None
    rng: np.random.RandomState
    # The dual solver takes its own value of LEAST_ERROR from here.
    least_error: float = LEAST_ERROR


class Solution(NamedTuple):
    # A row for each target, and a column for each feature or each sample.
    coef: Array
    intercept: Array
    n_iter: int
    # What ``tol`` is compared with: the solver's own error over the model's training error.
    error: float


def iterate(errors: Iterator[float], task: Task) -> tuple[int, float]:
    """Run a solver, which yields its error after each pass. Returns the passes and that error."""
    n_iter, error = 0, np.inf
    for n_iter, error in enumerate(islice(errors, task.max_iter), 1):
        if task.verbose:
            print(f"pass {n_iter:3}: relative error {error:.3g}", flush=True)
        if error <= task.tol:
            break
    return n_iter, error
