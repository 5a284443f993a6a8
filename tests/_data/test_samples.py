"""Rows drawn by their weights, in memory and from chunks."""

import numpy as np
import pytest

from sklearn_triplespin._dask import lazy
from sklearn_triplespin._data.samples import priority_sample


@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_priority_sample_has_the_heavy_rows_and_fair_sums(in_chunks):
    weights = np.concatenate([np.zeros(1000), np.ones(4000), np.full(10, 500.0)])
    X, rows = np.arange(5010.0)[:, None], np.arange(5010.0)
    if in_chunks:
        X = pytest.importorskip("dask.array").from_array(X, (700, 1))
    samples = lazy.open_numbers(X, rows, weights)[0]
    drawn = priority_sample(samples, lambda part: part.weights, 1000, seed=0)
    assert drawn.n_rows == len(set(drawn.y)) == 1000
    assert drawn.y.min() >= 1000
    assert set(range(5000, 5010)) <= set(drawn.y)
    assert drawn.weights[drawn.y < 5000].sum() == pytest.approx(4000, rel=0.08)
