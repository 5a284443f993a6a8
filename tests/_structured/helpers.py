"""Draws matrices, and applies them by every route."""

import numpy as np
import pytest

from sklearn_triplespin._structured import StructuredMatrix

FLOATS = [np.dtype(np.float32), np.dtype(np.float64)]
floats = pytest.mark.parametrize("dtype", FLOATS, ids=str)


def draw(structure, n_rows, n_features, block_rows=None, ripple=False, seed=0):
    rng = np.random.RandomState(seed)
    return StructuredMatrix.draw(structure, n_rows, n_features, block_rows, rng, ripple=ripple)


def by_each_route(projector, X, width):
    """Outputs, each written between guard columns that must stay untouched."""
    for route in projector.routes:
        for guard in 0, 1:
            out = np.full((X.shape[0], width + 2 * guard), 7, projector.dtype)
            route.forward(X, projector.output_map.epilogue(out[:, guard : guard + width]), 1)
            assert (out[:, :guard] == 7).all()
            assert (out[:, guard + width :] == 7).all()
            yield out[:, guard : guard + width]
