"""Whatever comes in: an error or the right answer, never a crash or a half-changed model."""

import contextlib
import copy
import functools
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.linear_model import Lasso, SGDClassifier
from sklearn.svm import LinearSVC

from sklearn_triplespin import (
    CrossPolytopeHasher,
    CrossPolytopeNeighbors,
    NewtonSketchLogisticRegression,
    RandomProjectionTreeQuantizer,
)
from sklearn_triplespin._neighbors import index
from sklearn_triplespin._optimize import newton as iteration
from tests.common.models import MODELS, fit, leaves, output, same
from tests.processes import run_python

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
models = st.integers(0, len(MODELS) - 1)


def data(n, d):
    return np.random.default_rng(n).integers(1, 100, size=(n, d)).astype(float)


@functools.cache
def fitted(i, d):
    return fit(clone(MODELS[i]), data(200, d))


@settings(max_examples=250)
@given(
    i=models,
    n=st.integers(1, 40),
    d=st.sampled_from([1, 17, 64, 130]),
    dtype=st.sampled_from(["f4", "f8", ">f4", ">f8", "i2", "u1", "i8"]),
    steps=st.tuples(*[st.sampled_from([1, 1, -1, 2, -3])] * 2),
    order=st.sampled_from("CF"),
    offset=st.sampled_from([0, 0, 1, 4, 8, 24]),
)
def test_any_shape_stride_alignment_and_dtype(i, n, d, dtype, steps, order, offset):
    X, shape = data(n, d), (n * abs(steps[0]), d * abs(steps[1]))
    memory = np.zeros(offset + np.dtype(dtype).itemsize * shape[0] * shape[1], np.uint8)
    view = memory[offset:].view(dtype).reshape(shape, order=order)[:: steps[0], :: steps[1]]
    view[...] = X
    found, expected = output(fitted(i, d), view), output(fitted(i, d), X)
    if expected.ndim == 1:  # a score near 0 is a sum of terms near 1, and is rounded as they are
        found, expected = np.append(found, 1), np.append(expected, 1)
    same(found, expected, np.float32)


@settings(max_examples=250)
@given(
    i=models,
    kind=st.sampled_from([sp.csr_array, sp.csc_matrix, sp.bsr_array]),
    part=st.sampled_from(["indices", "indptr", "data"]),
    place=st.integers(0, 500),
    value=st.sampled_from([None, -1, 0, 3, 16, 17, 200, 2**31 - 1]),
)
def test_malformed_sparse_matrices(i, kind, part, place, value):
    X = kind(data(9, 17) * (data(9, 17) > 60))
    array = getattr(X, part)
    if value is None:
        setattr(X, part, array[: place % len(array)])
    else:
        array[place % len(array)] = value
    try:
        result = output(fitted(i, 17), X)
    except ValueError as error:
        assert "malformed" in str(error)  # noqa: PT017
    else:
        same(result, output(fitted(i, 17), X.toarray()))


@settings(max_examples=400)
@given(i=models, draw=st.data())
def test_damaged_state(i, draw):
    """Damage that leaves a possible model cannot be seen, but must do no harm."""
    model = clone(fitted(i, 17))
    state = copy.deepcopy(fitted(i, 17).__getstate__())
    numeric = [
        (h, k) for h, k in leaves(state) if type(h[k]) in (int, np.ndarray) and np.size(h[k])
    ]
    holder, key = draw.draw(st.sampled_from(numeric))
    value = draw.draw(st.sampled_from([-1, 0, 1, 7, 255, 10**6, 2**31 - 1]))
    if isinstance(holder[key], int):
        holder[key] = value
    else:
        holder[key].flat[draw.draw(st.integers(0, holder[key].size - 1))] = np.array(value).astype(
            holder[key].dtype
        )
    with contextlib.suppress(ValueError):
        model.__setstate__(state)
        assert np.isfinite(output(model, data(3, 17))).all()


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_fit_or_update_leaves_the_model(error, monkeypatch):
    def fail(*_):
        raise error

    X = data(200, 17)
    classifier = fit(clone(next(m for m in MODELS if hasattr(m, "predict_proba"))), X)
    neighbors = CrossPolytopeNeighbors(algorithm="lsh").fit(X)
    before = pickle.dumps((classifier, neighbors))
    monkeypatch.setattr(index, "tune", fail)
    monkeypatch.setattr(iteration, "find_direction", fail)
    for call in (
        lambda: fit(classifier, X[:, 1:]),
        lambda: neighbors.fit(X[:, 1:]),
        lambda: neighbors.partial_fit(data(500, 17)),
        lambda: neighbors.remove(range(100)),
        lambda: neighbors.calibrate(X),
    ):
        with pytest.raises(error):
            call()
        assert pickle.dumps((classifier, neighbors)) == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_sizes_past_the_limits_are_refused_under_a_memory_cap():
    code = """
import resource
import numpy as np, scipy.sparse as sp
from sklearn_triplespin import *

X, wide, tall = np.ones((4, 3)), sp.csr_array((4, 2**40)), np.broadcast_to(1.0, (2**22, 3))
features = TripleSpinRandomFeatures(n_components=2**17).fit(X)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for call in [
    lambda: features.transform(tall),
    lambda: TripleSpinRandomFeatures(n_components=10**12).fit(X),
    lambda: TripleSpinRandomFeatures(n_components=2**26).fit(wide),
    lambda: TripleSpinRandomFeatures(n_components=2**26, structure="hankel", block_rows=1).fit(X),
    lambda: TripleSpinProjection(10**12).fit(X),
    lambda: FactorizedProjection(n_components=10**12).fit(X),
    lambda: CrossPolytopeHasher(2**26).fit(X),
    lambda: HyperplaneHasher(10**12).fit(X),
    lambda: CrossPolytopeNeighbors(n_tables=10**9).fit(X),
    lambda: RandomProjectionTreeQuantizer().fit(wide),
    lambda: NewtonSketchLogisticRegression(sketch_size=10**12).fit(X, [0, 1, 0, 1]),
    lambda: NewtonSketchLogisticRegression().fit(wide, [0, 1, 0, 1]),
    lambda: DisCVectorizer(10**12).fit([]),
    lambda: TripleSpinGaussianProcessRegressor().fit(wide, [0, 1, 0, 1]),
    lambda: TripleSpinGaussianProcessRegressor(n_components=10**12).fit(X, [0, 1, 0, 1]),
    lambda: TripleSpinGaussianProcessRegressor().predict(tall, return_cov=True),
    lambda: TripleSpinGaussianProcessRegressor().sample_y(X, 10**12),
]:
    try:
        call()
    except ValueError:
        print("refused")
"""
    assert run_python(code).split() == ["refused"] * 17


@pytest.mark.parametrize("interface", ["spmatrix", "sparray"])
def test_sparse_output_feeds_estimators_that_need_small_indices(interface):
    X, y = data(40, 6), np.arange(40) % 2
    options = {"sparse_interface": interface} if "sparse_interface" in get_config() else {}
    with config_context(**options):
        neighbors = CrossPolytopeNeighbors().fit(X)
        outputs = [
            CrossPolytopeHasher(encode="onehot", random_state=0).fit_transform(X),
            RandomProjectionTreeQuantizer(3, random_state=0).fit_transform(X),
            neighbors.transform(X),
            neighbors.kneighbors_graph(),
            neighbors.radius_neighbors_graph(X, 0.1),
        ]
        coefficients = NewtonSketchLogisticRegression().fit(X, y).sparsify().coef_
    for Z in *outputs, coefficients:
        assert Z.indices.dtype == Z.indptr.dtype == np.int32
    for Z in outputs:
        for consumer in LinearSVC(), SGDClassifier(), KMeans(2), Lasso():
            assert consumer.fit(Z, y).predict(Z).shape == y.shape


def test_columns_beyond_32_bits_keep_their_numbers():
    X, hasher = data(9, 64), CrossPolytopeHasher(2, n_hashes=5, random_state=0)
    columns = hasher.fit_transform(X) + np.array([0, 128**5])
    Z = hasher.set_params(encode="onehot").fit_transform(X)
    np.testing.assert_array_equal(Z.indices, columns.ravel())


@pytest.mark.parametrize("form", ["table", "batch", "pandas", "scalars"])
def test_arrow_dates_and_strings_are_refused_and_numbers_are_not(form):
    pa = pytest.importorskip("pyarrow")

    def given(column):
        table = pa.table({"a": [1.0, 2.0], "b": column})
        if form == "pandas":
            return table.to_pandas(types_mapper=pd.ArrowDtype)
        if form == "scalars":
            return np.fromiter([1.0, column[0], 2.0, column[1]], object).reshape(2, 2)
        return table if form == "table" else table.to_batches()[0]

    dates = pa.date32(), pa.timestamp("s"), pa.timestamp("ms", "UTC"), pa.duration("s")
    strings = pa.string(), pa.large_string(), pa.binary()
    bad = [("dates", pa.array([3, 4], kind)) for kind in (*dates, pa.time32("s"))]
    bad += [("strings", pa.array(["3", "4"], kind)) for kind in strings]
    model = CrossPolytopeNeighbors(1, metric="euclidean")
    if form != "scalars":
        good = given(pa.array([3, 4]))
        np.testing.assert_allclose(model.fit(good).kneighbors()[0], 2**0.5)
    for held, column in bad:
        for encoded in column, column.dictionary_encode():
            with pytest.raises(ValueError, match=f"holds {held}"):
                model.fit(given(encoded))
