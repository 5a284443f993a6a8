"""Exports a model, checks the graph and runs it. Importing this skips without the packages."""

import importlib

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process import kernels as gp

from sklearn_triplespin import kernels
from sklearn_triplespin._kernels.parse import FEATURE_NAMES

onnx = pytest.importorskip("onnx")
skl2onnx = pytest.importorskip("skl2onnx")
ort = pytest.importorskip("onnxruntime")
importlib.import_module("sklearn_triplespin.onnx")

DTYPES = [np.float32, np.float64]
# Relative to the largest entry of a result.
TOLERANCES = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-11}
# For three features. All have both an exact form and random features.
KERNELS = [
    *FEATURE_NAMES,
    gp.RBF([1, 2, 3]),
    gp.Matern(nu=0.5),
    gp.Matern([1, 2, 3], nu=1.5),
    gp.Matern(2, nu=3.5),
    gp.Matern(nu=np.inf) + gp.WhiteKernel() + 2,
    gp.RationalQuadratic(2, 0.7) ** 1.5,
    3 * gp.DotProduct(0.5),
    0.3 * gp.RBF(2),
    gp.RBF([1, 2, 3]) * gp.Matern([3, 2, 1], nu=2.5),
    kernels.ArcCosine(0),
    kernels.ArcCosine(2),
    kernels.Erf([0.5, 1, 2]),
    kernels.SpectralMixture([1, 2], [[1, 0, 2], [0, 3, 1]], [0.5, 1]),
    kernels.NonStationaryMixture([1, 2], [1, 2], [[0, 1, 0], [2, 0, 1]], [0.5, 1]),
]


def rows(n_features, dtype=np.float64, n_rows=30, seed=0):
    return np.random.RandomState(seed).standard_normal((n_rows, n_features)).astype(dtype)


def nodes(graph):
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from nodes(attribute.g)


def assert_no_newer_kernel(proto):
    """ONNX Runtime 1.23 has these operators for float32 only, whichever release is installed."""
    graph = onnx.shape_inference.infer_shapes(proto).graph
    types = {v.name: v.type.tensor_type.elem_type for v in [*graph.value_info, *graph.output]}
    for node in graph.node:
        if node.op_type in ("Atan", "Cos", "Erf"):
            assert types.get(node.output[0]) != onnx.TensorProto.DOUBLE


def export(model, X=None, domains=("",), **options):
    proto = skl2onnx.to_onnx(model, None if X is None else X[:1], **options)
    onnx.checker.check_model(proto, full_check=True)
    assert_no_newer_kernel(proto)
    assert {node.domain for node in nodes(proto.graph)} <= set(domains)
    return proto


def load(proto):
    """A function from X, an array or a data frame, to the list of outputs."""
    options = ort.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = ort.InferenceSession(proto.SerializeToString(), options, ["CPUExecutionProvider"])

    def run(X):
        if isinstance(X, np.ndarray):
            return session.run(None, {"X": X})
        return session.run(None, {name: X[[name]].to_numpy() for name in X.columns})

    return run


def assert_close(found, expected, tolerance=None):
    expected = expected.toarray() if sp.issparse(expected) else expected
    assert found.shape == expected.shape
    if found.dtype.kind != "f":
        np.testing.assert_array_equal(found, expected)
        return
    tolerance = tolerance or TOLERANCES[found.dtype]
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max(), False)


def assert_exports(model, X, tolerance=None, **options):
    """The first output is ``transform`` or ``predict``, in batches of all, one and no rows."""
    run = load(export(model, X, **options))
    expected = model.transform(X) if hasattr(model, "transform") else model.predict(X)
    expected = expected.toarray() if sp.issparse(expected) else expected.reshape(len(X), -1)
    found, one, none = (run(batch)[0] for batch in (X, X[:1], X[:0]))
    assert found.dtype == (X.dtype if expected.dtype.kind == "f" else expected.dtype)
    assert_close(found, expected, tolerance)
    assert_close(np.vstack([one, none, found[1:]]), expected, tolerance)
    return run
