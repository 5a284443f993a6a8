"""The routines of the exact search against their NumPy twins."""

import numpy as np
import pytest
import scipy.sparse as sp

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.scan import (
    BitScan,
    InvertedIndex,
    NumpyScan,
    PairScoring,
    Scored,
    TileBounds,
)
from sklearn_triplespin._neighbors.stores import BitStore

floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])
products = pytest.mark.parametrize("product", [False, True])
counts = pytest.mark.parametrize("k", [1, 6, 60, 200, 600])


def integers(n, seed, d=45):
    """Small, so that every sum is exact and many tie."""
    rng = np.random.default_rng(seed)
    return rng.integers(-2, 3, (n, d)) * (rng.random((n, d)) < 0.2).astype(float)


def assert_twins_agree(n, k, run):
    results = [(np.full((n, k), np.inf), np.zeros((n, k), np.int64)) for _ in range(2)]
    for backend, found in zip((current_backend(), NumpyScan()), results, strict=True):
        run(backend, found)
    np.testing.assert_array_equal(*results)


@counts
def test_keep_nearest(isa, k):
    rng = np.random.default_rng(0)
    pairs = np.sort(rng.integers(1, 8, size=999)), rng.permutation(999), rng.random(999).round(1)

    def run(backend, found):
        for half in 0, 1:
            backend.keep_nearest(found, *(part[half::2].copy() for part in pairs))

    assert_twins_agree(9, k, run)


@floats
@products
@pytest.mark.parametrize("index_type", [None, np.int32, np.int64])
def test_score_pairs(isa, dtype, product, index_type):
    X, Q, rng = integers(50, 0).astype(dtype), integers(9, 1) / 3, np.random.default_rng(0)
    if index_type:
        X, Q = sp.csr_array(X), sp.csr_array(Q)
        X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(index_type)
    pairs = rng.integers(9, size=300), rng.integers(50, size=300)
    for scales in None, rng.random(50).round(1):
        scored = Scored(X, scales, Q, PairScoring(product))
        expected = NumpyScan().score_pairs(scored, *pairs)
        np.testing.assert_allclose(
            current_backend().score_pairs(scored, *pairs), expected, atol=1e-13
        )
    for row, point in (9, 0), (-1, 0), (0, 50), (0, -1):
        with pytest.raises(ValueError, match="out of range"):
            current_backend().score_pairs(scored, np.array([row]), np.array([point]))


@floats
@products
@counts
def test_scan_tile(isa, dtype, product, k):
    scored = Scored(integers(1100, 0).astype(dtype), None, integers(20, 0), PairScoring(product))
    X, Q = scored.X, scored.Q
    exact = -Q @ X.T if product else ((Q[:, None] - X) ** 2).sum(axis=2)
    bounds = (exact - 3 * np.random.default_rng(0).random(exact.shape)).astype(np.float32)

    def run(backend, found):
        for ids in np.split(np.arange(1100), [5, 600]):
            of_queries = np.full(20, 2.0), np.full(20, -2.0), np.full(20, -np.inf)
            tile = TileBounds(bounds.take(ids, 1) / 2, np.ones(len(ids), "f"), ids, *of_queries, 9)
            backend.scan_tile(scored, tile, found, np.zeros(20, bool))

    assert_twins_agree(20, k, run)


def test_a_query_is_given_up_only_if_its_bounds_are_blurred(backend):
    scored = Scored(integers(99, 0), None, integers(2, 1), PairScoring())
    of_queries = np.ones(2), np.zeros(2), np.array([0, np.inf])
    tile = TileBounds(np.zeros((2, 99), "f"), np.zeros(99, "f"), np.arange(99), *of_queries, 20)
    found, imprecise = (np.full((2, 3), np.inf), np.zeros((2, 3), np.int64)), np.zeros(2, bool)
    current_backend().scan_tile(scored, tile, found, imprecise)
    assert imprecise.tolist() == [False, True]


@floats
@products
@counts
def test_scan_postings(isa, dtype, product, k):
    X, Q = sp.csr_array(integers(500, 0)), sp.csr_array(integers(500, 0)[:20])
    offsets, shifts = ((A * A).sum(axis=1) * (not product) for A in (X, Q))
    offsets[::7] = np.inf
    scored = Scored(X.astype(dtype), None, Q, PairScoring(product))
    index = InvertedIndex((product - 2) * Q, X.T.tocsr(), offsets, shifts)
    assert_twins_agree(20, k, lambda backend, found: backend.scan_postings(scored, index, found))


@counts
@pytest.mark.parametrize(("jaccard", "limit"), [(False, np.inf), (False, 150), (True, 0.66)])
def test_scan_bits(isa, k, jaccard, limit):
    rng = np.random.default_rng(0)
    Q, X = np.split(rng.integers(256, size=(530, 37), dtype=np.uint8), [19])
    allowed = rng.integers(2, size=len(X), dtype=np.uint8)
    points = BitScan(BitStore(X).blocks, len(X), allowed, jaccard, limit)
    assert_twins_agree(19, k, lambda backend, found: backend.scan_bits(Q, points, found))
