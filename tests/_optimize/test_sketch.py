"""The sketch of a square root of the Hessian."""

import numpy as np
import pytest

from sklearn_triplespin._optimize import sketch
from sklearn_triplespin._structured import STRUCTURES


class InSmallChunks(sketch.Sketch):
    def _chunk_rows(self):
        return 128


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("kept", [0.2, 1])
def test_a_sketch_is_unbiased(path, structure, kept):
    rng = np.random.RandomState(0)
    X, scales = rng.randn(300, 2) + 5, rng.rand(300) * (rng.rand(300) < kept)
    exact = np.column_stack([X - 5, np.ones(300)]) * scales[:, None]
    sketcher = sketch.Sketcher(structure, None, rng)
    sketches = [
        InSmallChunks(*sketcher.draw(60)).apply(X, scales, 1, centre=np.full(2, 5.0), ones=True)
        for _ in range(150)
    ]
    grams = np.array([S.T @ S for S in sketches])
    error = np.abs(grams.mean(axis=0) - exact.T @ exact)
    assert (error < 4 * grams.std(axis=0) / np.sqrt(len(grams))).all()
