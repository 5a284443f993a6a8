"""Solves for the coefficients of the features, by passes over rows in memory or in chunks."""

from .._features import FeatureMap
from .._utils.arrays import FLOAT64
from .._utils.typing import DType
from .conjugate import ConjugateGradients
from .newton import Newton
from .objective import Objective
from .samples import Encode, Samples
from .task import Solution, Task, iterate

# Up to so many features, their Gram matrix is factorised. It takes up to 128 MiB.
MAX_GRAM_WIDTH = 4096
# float32 reaches this error.
_SINGLE_TOL = 1e-2
# A Gram matrix of up to so many products costs nothing, so the error is brought to rounding.
_FEW_PRODUCTS, _ROUNDING = 2**26, 1e-11


def solve_primal(
    samples: Samples, encode: Encode, features: FeatureMap, dtype: DType, task: Task
) -> Solution:
    tol, width = task.tol, features.width
    if (samples.n_rows + width) * width**2 <= _FEW_PRODUCTS:
        tol = min(tol, _ROUNDING)
    objective = Objective(samples, encode, features, dtype if tol >= _SINGLE_TOL else FLOAT64, task)
    solver = Newton(objective) if width <= MAX_GRAM_WIDTH else ConjugateGradients(objective)
    n_iter, error = iterate(solver.steps(), task._replace(tol=tol))
    return Solution(solver.point[:, :-1].copy(), solver.point[:, -1].copy(), n_iter, error)
