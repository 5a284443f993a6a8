"""The dual solvers from the solution for another penalty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_triplespin import TripleSpinKernelRidge
from sklearn_triplespin._glm.loss import Hinge, SquaredError, SquaredHinge, Tube
from sklearn_triplespin._kernel_machines.blocks import FeatureDescent, KernelDescent
from sklearn_triplespin._kernel_machines.direct import solve_directly
from sklearn_triplespin._kernel_machines.dual import Dual
from sklearn_triplespin._kernel_machines.plan import MachinePlan
from sklearn_triplespin._kernel_machines.task import Intercept, Route, Task, Yardstick

X = np.random.default_rng(0).normal(size=(200, 3))
Y, PLAN = np.sign(X.T[:2] * X.T[2] + 0.2), MachinePlan(Route.BLOCKS, block_rows=60)
KERNEL = TripleSpinKernelRidge().fit(X, X[:, 0])._model.operator
FEATURES = TripleSpinKernelRidge(n_components=100, random_state=0).fit(X, Y[0])._model.features
LOSSES = SquaredError(), SquaredHinge(), Hinge(), Tube(0.1)
SOLVERS = {
    "direct": lambda dual: solve_directly(KERNEL.gram(X, np.dtype(float), 1), dual),
    "kernel": lambda dual: KernelDescent(KERNEL, KERNEL, X, dual, PLAN).solve(condition=1),
    "features": lambda dual: FeatureDescent(FEATURES, FEATURES, X, dual, PLAN).solve(),
}


def problem(alpha, loss, intercept):
    settings = {"tol": 1e-7, "max_iter": 999, "verbose": False, "n_jobs": 1, "direct_rows": 0}
    rng = np.random.RandomState(0)
    task = Task(np.full(2, alpha), loss, intercept, Yardstick(0.5), rng=rng, **settings)
    return Dual(Y, np.full(200, 1 / 200), task, diagonal=1.0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", LOSSES, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("intercept", Intercept)
@pytest.mark.pairwise
def test_a_warm_start_reaches_the_same_optimum(solver, loss, intercept):
    solve = SOLVERS[solver]
    other, warm, again = (problem(alpha, loss, intercept) for alpha in (3e-3, 1e-3, 1e-3))
    solve(other)
    warm.warm_start(other.a, other.intercept)
    found, cold = solve(warm), solve(problem(1e-3, loss, intercept))
    assert_allclose(found.coef, cold.coef, atol=1e-4)
    assert_allclose(found.intercept, cold.intercept, atol=1e-4)
    again.warm_start(warm.a, warm.intercept)
    assert solve(again).n_iter <= 2
