"""Mahalanobis and Warped in ONNX Runtime, against our own results."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF

from sklearn_triplespin import TripleSpinKernelRidge
from sklearn_triplespin.kernels import Mahalanobis, Warped
from tests.test_mapped_kernels import INNER, TALL, TARGET, X, each_kernel, features

from .runtime import DTYPES, assert_exports


def models(kernel):
    yield features(kernel)
    for n_components in None, 64:
        yield TripleSpinKernelRidge(kernel=kernel, n_components=n_components, random_state=0)


@each_kernel
@pytest.mark.parametrize("dtype", DTYPES)
def test_models(kernel, dtype):
    rows = X.astype(dtype)
    for model in models(kernel):
        run = assert_exports(model.fit(rows, TARGET), np.vstack([rows, 2 * rows]))
        assert np.isnan(run(np.array([[0, 0, np.nan], [0, 0, np.inf]], dtype))[0]).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_large_offsets(dtype):
    rows = (X + 1e5).astype(dtype)
    for model in models(Mahalanobis(INNER, TALL) + 1):
        assert_exports(model.fit(rows, TARGET), rows, 1e-5 if dtype == np.float32 else 1e-7)


def test_maps_of_one_number():
    rows = X[:, :1].copy()
    for model in models(Warped(Mahalanobis(RBF(), [[0.3]]), [[0, 1]], [[1, 3]])):
        assert_exports(model.fit(rows, TARGET), rows)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_learnt_kernel(dtype):
    rows = (X * [3600, 1, 1e-3] + [1.7e9, 0, 0]).astype(dtype)
    assert_exports(features("learn").fit(rows, TARGET), rows, 1e-4 if dtype == np.float32 else 1e-8)
