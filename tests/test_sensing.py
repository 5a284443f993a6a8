import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import orthogonal_mp

from sklearn_triplespin import FactorizedProjection, TripleSpinProjection
from sklearn_triplespin._factorized.distributions import DISTRIBUTIONS
from sklearn_triplespin.sensing import recover_sparse, restricted_isometry_constant, stable_rank

forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
methods = pytest.mark.parametrize("method", ["basis_pursuit", "omp"])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def signal(p, k, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros(p)
    x[rng.choice(p, k, replace=False)] = rng.standard_normal(k)
    return x


@forms
@pytest.mark.parametrize(
    "A", [normal(1, 5), normal(30, 7), normal(300, 400), np.eye(300), np.ones((300, 301))]
)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_stable_rank(form, A, scale):
    values = np.linalg.svd(A, compute_uv=False)
    assert stable_rank(form(A * scale)) == pytest.approx(np.sum(values**2) / values[0] ** 2)
    with pytest.raises(ValueError, match="all zero"):
        stable_rank(form(0 * A))


@forms
@pytest.mark.parametrize("k", [1, 3, 12])
@pytest.mark.pairwise
def test_isometry_constant_by_enumeration(form, k):
    A = normal(9, 12) / 3
    squares = [
        np.linalg.eigvalsh(A[:, s].T @ A[:, s]) for s in itertools.combinations(range(12), k)
    ]
    found = restricted_isometry_constant(form(A), k)
    assert found.exact
    assert (
        found.lower_bound == found.upper_bound == pytest.approx(np.abs(np.array(squares) - 1).max())
    )


@forms
def test_a_search_is_only_a_lower_bound_but_a_good_one(form):
    A = normal(20, 30) / 20**0.5
    exact = restricted_isometry_constant(A, 4).lower_bound
    found = restricted_isometry_constant(form(A), 4, max_subsets=1, random_state=0)
    assert (found.exact, found.upper_bound) == (False, np.inf)
    assert 0.9 * exact <= found.lower_bound <= exact + 1e-12
    assert found.lower_bound == pytest.approx(np.linalg.norm(A[:, found.support], 2) ** 2 - 1)
    with pytest.raises(TypeError):
        _ = found < 0.5


@methods
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_recovery_needs_stable_rank(method, distribution):
    def errors(M):
        for seed in range(4):
            x = signal(1024, 10, seed)
            model = FactorizedProjection(M, distribution=distribution, random_state=seed).fit([x])
            yield np.abs(
                recover_sparse(model.as_linear_operator(), model.transform([x])[0], method=method)
                - x
            ).max()

    assert max(errors(normal(128, 256))) < 1e-9
    assert min(errors(normal(128, 8) @ normal(8, 256))) > 0.1


@forms
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("signs", [False, True])
def test_basis_pursuit_agrees_with_a_linear_program(form, seed, signs):
    A, x = normal(20, 60, seed=seed), signal(60, 3 + 3 * seed, seed)
    if signs:  # many ties, and twin columns
        A, x = np.sign(A)[:, np.arange(60) % 55], np.sign(x)
    best = scipy.optimize.linprog(np.ones(120), A_eq=np.hstack([A, -A]), b_eq=A @ x)
    found = recover_sparse(form(A), A @ x)
    np.testing.assert_allclose(A @ found, A @ x, atol=1e-9)
    assert np.abs(found).sum() == pytest.approx(best.fun)


@forms
def test_basis_pursuit_with_noise_is_optimal(form):
    A, noise = normal(40, 100), 0.1 * normal(40, seed=1)
    y = A @ signal(100, 5) + noise
    x = recover_sparse(form(A), y, noise=np.linalg.norm(noise))
    pull = A.T @ (y - A @ x)
    assert np.linalg.norm(y - A @ x) == pytest.approx(np.linalg.norm(noise))
    np.testing.assert_allclose(pull[x != 0], np.abs(pull).max() * np.sign(x[x != 0]))
    assert not recover_sparse(form(A), y, noise=np.linalg.norm(y) + 1).any()


@forms
def test_matching_pursuit_agrees_with_scikit_learn(form):
    A, y = normal(40, 100), normal(40, seed=1)
    A /= np.linalg.norm(A, axis=0)
    np.testing.assert_allclose(
        recover_sparse(form(A), y, method="omp", n_nonzero=9),
        orthogonal_mp(A, y, n_nonzero_coefs=9),
    )
    np.testing.assert_allclose(
        recover_sparse(form(A), y, method="omp", noise=2), orthogonal_mp(A, y, tol=4)
    )


@methods
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_any_scale(method, scale):
    A, x = normal(40, 100), signal(100, 4)
    np.testing.assert_allclose(
        recover_sparse(A * scale, A @ x, method=method) * scale, x, atol=1e-9
    )


@methods
def test_recovery_where_no_dense_matrix_fits(method):
    x = signal(2**19, 8)
    A = TripleSpinProjection(2**16, random_state=0).fit([x]).as_linear_operator()
    np.testing.assert_allclose(recover_sparse(A, A @ x, method=method), x, atol=1e-9)


@forms
@methods
def test_failure_is_reported(form, method):
    for A, options in (
        (normal(30, 5), {}),
        (normal(30, 60), {"max_iter": 2}),
        (np.zeros((30, 2)), {}),
    ):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            recover_sparse(form(A), normal(30, seed=1), method=method, **options)


@pytest.mark.parametrize(
    "options",
    [{"y": [1, 2]}, {"y": [1, 2, np.nan]}, {"noise": -1}, {"method": "lasso"}, {"n_nonzero": 1}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        recover_sparse(np.eye(3), **{"y": [1, 2, 3]} | options)
