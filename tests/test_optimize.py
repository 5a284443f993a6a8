import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from sklearn.linear_model import PoissonRegressor

from benchmarks.problems import correlated
from sklearn_triplespin.optimize import newton_sketch

solvers = pytest.mark.parametrize("solver", ["sketch-cg", "sketch", "exact"])
A = correlated(2000, 25)[0]
RNG = np.random.default_rng(0)
B = A @ RNG.standard_normal(25) + RNG.standard_normal(2000)


def least_squares(A=A, b=B, **options):
    functions = {
        "jac": lambda x: A.T @ (A @ x - b),
        "hess_sqrt": lambda x: A,
        "x0": np.zeros(A.shape[1]),
    }
    return newton_sketch(
        lambda x: np.sum((A @ x - b) ** 2) / 2, **functions | options, random_state=0
    )


@solvers
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e8])
def test_least_squares(solver, form, scale):
    result = least_squares(form(A * scale), B * scale, solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-6)
    assert result.nit == len(result.history["objective"]) < 60


@solvers
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_non_negative_least_squares(solver, scale):
    result = least_squares(b=B * scale, solver=solver, bounds=[(0, None)] * 25)
    expected = scipy.optimize.nnls(A, B)[0]
    assert result.success
    np.testing.assert_allclose(result.x / scale, expected, atol=1e-6)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


def test_a_box_with_a_fixed_entry_and_a_start_outside():
    low, high, seen = np.full(25, -0.3), np.full(25, 0.7), []
    high[0] = low[0]
    result = least_squares(
        x0=np.full(25, 9.0), bounds=scipy.optimize.Bounds(low, high), callback=seen.append
    )
    rest = scipy.optimize.lsq_linear(A[:, 1:], B + 0.3 * A[:, 0], (-0.3, 0.7), "bvls").x
    assert result.success
    np.testing.assert_allclose(result.x, np.r_[-0.3, rest], atol=1e-6)
    assert ((seen >= low) & (seen <= high)).all()


@solvers
def test_poisson_regression(solver):
    X = np.column_stack([A, np.ones(len(A))])
    counts = np.random.default_rng(0).poisson(np.exp(3 + A[:, 0] - A[:, 9]))
    result = newton_sketch(
        lambda w: np.mean(np.exp(X @ w) - counts * (X @ w)),
        np.zeros(26),
        jac=lambda w: X.T @ (np.exp(X @ w) - counts) / len(X),
        hess_sqrt=lambda w: X * np.sqrt(np.exp(X @ w) / len(X))[:, None],
        solver=solver,
        random_state=0,
    )
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(A, counts)
    assert result.success
    np.testing.assert_allclose(result.x, np.r_[peer.coef_, peer.intercept_], atol=1e-7)


def test_a_function_with_a_domain():
    result = newton_sketch(
        lambda x: np.sum(x - np.log(x)) if (x > 0).all() else np.inf,
        [1e3, 1e-3],
        jac=lambda x: 1 - 1 / x,
        hess_sqrt=lambda x: np.diag(1 / x),
    )
    np.testing.assert_allclose(result.x, 1)


@solvers
def test_a_start_where_the_function_is_linear(solver):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((500, 5)), 100 * rng.standard_normal(500)
    b += 100 * A @ np.arange(1, 6)

    def huber(x):
        return scipy.special.huber(1, A @ x - b).sum()

    def jac(x):
        return A.T @ np.clip(A @ x - b, -1, 1)

    result = newton_sketch(
        huber,
        np.zeros(5),
        jac=jac,
        hess_sqrt=lambda x: A * (abs(A @ x - b) < 1)[:, None],
        solver=solver,
        random_state=0,
    )
    assert result.success
    assert result.fun <= scipy.optimize.minimize(huber, np.zeros(5), jac=jac).fun + 1e-6
    linear = newton_sketch(
        np.sum, [0], jac=np.ones_like, hess_sqrt=lambda x: [[0]], bounds=[(-1e3, 1)]
    )
    assert linear.x == -1e3


def test_failure_is_reported():
    assert least_squares(max_iter=1).status == 1
    wrong = least_squares(jac=lambda x: A.T @ (B - A @ x))
    assert (wrong.success, wrong.status) == (False, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"x0": np.zeros((25, 1))},
        {"x0": np.full(25, np.nan)},
        {"jac": lambda x: x[1:]},
        {"jac": None},
        {"hess_sqrt": lambda x: A.T},
        {"hess_sqrt": lambda x: A * np.nan},
        {"bounds": [(1, 0)] * 25},
        {"bounds": [(0, 1)] * 3},
        {"sketch_size": 24},
        {"solver": "lbfgs"},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        least_squares(**options)
