"""The seam of losses: a new one is one class, and runs on every kind of rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import PoissonRegressor

from sklearn_triplespin._dask.lazy import open_numbers
from sklearn_triplespin._glm.array_rows import array_rows
from sklearn_triplespin._glm.loss import Binomial, Loss, Losses, Multinomial
from sklearn_triplespin._glm.make_rows import make_rows as rows_of
from sklearn_triplespin._glm.problem import L2Penalty
from sklearn_triplespin._glm.rows import Columns
from sklearn_triplespin._glm.solve import solve
from sklearn_triplespin._optimize.plan import Solver, check_options
from tests._glm.problems import class_counts, problem
from tests._glm.routes import InFloat32


class Poisson(Loss):
    def evaluate(self, scores, targets):
        means = np.exp(scores[0])
        return Losses(means - targets * scores[0], (means - targets)[None], means)


def chunked_rows(X, targets, weights, loss, columns, n_jobs):
    da = pytest.importorskip("dask.array")
    samples, _ = open_numbers(da.from_array(X, (300, -1)), targets, weights)
    return rows_of(samples, lambda *both: both, loss, columns, n_jobs)


def sparse_rows(X, *others):
    return array_rows(sp.csr_array(X), *others)


@pytest.mark.parametrize("solver", Solver)
@pytest.mark.parametrize("make_rows", [array_rows, sparse_rows, chunked_rows])
@pytest.mark.parametrize("shape", [(600, 5), (60, 300)])
def test_a_poisson_loss_agrees_with_scikit_learn(solver, make_rows, shape):
    (n, d), X = shape, problem(*shape)[0]
    y = np.random.default_rng(0).poisson(np.exp(X[:, 0])).astype(float)
    rows = make_rows(X, y, np.full(n, 1 / n), Poisson(), Columns(d, True), 1)
    options = check_options(
        sketch_size="auto",
        tol=1e-8,
        max_iter=100,
        verbose=0,
        structure="hadamard",
        block_rows=None,
        n_jobs=1,
        random_state=0,
    )
    planner = InFloat32(solver, None)
    rows.dtype = planner.dtype(rows)
    penalty = L2Penalty(np.append(np.full(d, 0.1), 0))
    found = solve(rows, penalty, [np.zeros((1, d + 1))], planner, options).coefficients[0]
    expected = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(found, np.append(expected.coef_, expected.intercept_), atol=1e-6)


@class_counts
@pytest.mark.parametrize("make_rows", [array_rows, sparse_rows])
def test_a_hessian_product_in_one_pass_is_the_gradients_derivative(backend, n_classes, make_rows):
    X, y = problem(n_classes=n_classes)
    rng, loss = np.random.default_rng(0), Binomial() if n_classes == 2 else Multinomial(3)
    rows = make_rows(X, y.astype(np.int32), rng.random(len(y)), loss, Columns(20, True), 1)
    W, V = rng.standard_normal((2, loss.n_scores, 21))
    ahead, behind = (rows.evaluate(W + step * V).gradient for step in (1e-6, -1e-6))
    np.testing.assert_allclose(rows.hessian_product_at(W, V), (ahead - behind) / 2e-6, atol=1e-5)
