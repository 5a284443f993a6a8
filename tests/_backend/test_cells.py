"""The compiled search against its NumPy twin, and under damaged arguments."""

import contextlib
import functools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._backend import Backend, current_backend
from sklearn_triplespin._backend.cell_arrays import Effort, Request, Searched
from sklearn_triplespin._neighbors.rows import exact_rows
from tests._backend.damage import ARRAY_DAMAGE, OTHER_VALUES
from tests._neighbors.helpers import clustered
from tests.conftest import INSTRUCTION_SETS

routines = pytest.importorskip("sklearn_triplespin._backend._kernels")
STORES = "dense", "sparse", "codes"
METRICS = "cosine", "euclidean", "inner_product"


@functools.cache
def rows_of(metric, store):
    """With a clump, rows that wait, removed rows and, for codes, two generations."""
    X = clustered(6010, d=72)
    X[:100] = X[0] + 0.01 * X[:100]
    bits = 5 if store == "codes" else None
    index = Neighbors(metric=metric, algorithm="lsh", bits_per_feature=bits, target_recall=0.5)
    for part in np.split(X, [300, 5950, 6000]):
        index.set_params(random_state=0).partial_fit(
            sp.csr_array(part) if store == "sparse" else part
        )
    return index.remove([3, 500])._index.rows


def searched(metric, store):
    rows = rows_of(metric, store)
    return Searched(rows.cells.embedding.frame, rows.cells.arrays, 72, rows.points)


def request_for(metric, store, effort, n=60, max_score=np.inf):
    rows, Q = rows_of(metric, store), clustered(n, seed=1, d=72)
    exact = exact_rows(rows.store(Q)) if store == "sparse" else None
    mask = (np.arange(rows.n_ids) % 9 > 0).view(np.uint8)
    results = np.empty((n, 7)), np.empty((n, 7), np.int64), np.zeros(3, np.int64)
    return Request(Q, mask, exact, None, effort, max_score, *results)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("metric", METRICS)
def test_the_twins_agree(isa, metric, store):
    index = searched(metric, store)
    assert len(index.points.homes)
    for effort, share in (Effort(1, 0, 6), 1), (Effort(0.1, 100, 1, 9), 0.97):
        native, twin = (request_for(metric, store, effort) for _ in range(2))
        assert current_backend().searcher(index)(*native)
        assert Backend().searcher(index)(*twin)
        same = native.ids == twin.ids
        assert (native.ids[:, :, None] == twin.ids[:, None]).any(axis=2).mean() >= share
        np.testing.assert_allclose(
            native.scores[same], twin.scores[same], 1e-4 if store == "codes" else 1e-12
        )
    Y, cells = current_backend().rotate(native.queries, index.frame), index.cells
    np.testing.assert_allclose(Y, Backend().rotate(native.queries, index.frame), atol=1e-6)
    np.testing.assert_array_equal(current_backend().assign(Y, cells), Backend().assign(Y, cells))


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("metric", METRICS)
def test_a_greatest_score_loses_no_point_below_it(path, metric, store):
    search = current_backend().searcher(searched(metric, store))
    whole = request_for(metric, store, Effort(1, 0, 6))
    search(*whole)
    most = np.median(whole.scores)
    limited = request_for(metric, store, Effort(1, 0, 6), max_score=most)
    search(*limited)
    wanted = whole.scores <= most
    np.testing.assert_array_equal(limited.ids[wanted], whole.ids[wanted])
    assert limited.work[2] < whole.work[2]


def damaged(data, value):
    if isinstance(value, tuple) and data.draw(st.integers(0, 19)):
        i = data.draw(st.integers(0, len(value) - 1))
        return (*value[:i], damaged(data, value[i]), *value[i + 1 :])
    if not isinstance(value, np.ndarray) or not value.size:
        return data.draw(st.sampled_from(OTHER_VALUES))
    if data.draw(st.booleans()):
        return data.draw(st.sampled_from(ARRAY_DAMAGE))(value)
    wild = [np.nan, np.inf, -1e30] if value.dtype.kind == "f" else [-1, 2**31 - 1, 1]
    copy, step = value.copy(), data.draw(st.sampled_from([1, 3]))
    copy.flat[step - 1 :: step] = np.array(data.draw(st.sampled_from(wild))).astype(value.dtype)
    return copy


@settings(max_examples=600)
@given(data=st.data())
def test_no_call_crashes(data):
    """The sanitizer build turns any stray access here into a failure."""
    isa, metric, store = (
        data.draw(st.sampled_from(s)) for s in (INSTRUCTION_SETS, METRICS, STORES)
    )
    request = request_for(metric, store, Effort(0.3, 100, 2, 1), n=2)
    if store != "codes" and data.draw(st.booleans()):
        request = request._replace(hints=np.array([[5999, 6009, -1]] * 2, np.int32))
    Y = np.ones((2, 80), np.float32)
    index = searched(metric, store)
    calls = {
        "hold_index": (isa, *index),
        "search": (routines.hold_index(isa, *index), *request),
        "rotate": (isa, request.queries, index.frame, Y),
        "assign": (isa, Y, index.cells, np.empty(2, np.int32)),
    }
    name = data.draw(st.sampled_from(["hold_index"] * 4 + ["search"] + list(calls)))

    def call(arguments):
        result = getattr(routines, name)(*arguments)
        return routines.search(result, *request) if name == "hold_index" else result

    assert call(calls[name]) is True
    with contextlib.suppress(ValueError, TypeError, OverflowError, BufferError):
        assert isinstance(call(damaged(data, calls[name])), bool)
