"""The recall that multi-bit codes allow, when they are searched exhaustively."""

import numpy as np

from .._backend.cell_arrays import Geometry
from .._quantize.codes import GRID_ERRORS
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .queries import Neighbours, Search
from .rows import Rows

# The entries of X that are copied at once, and the draws of simulated errors.
_CHUNK_ENTRIES, _DRAWS = 2**20, 8
# Scores that differ by this share are tied.
TIE = 1e-9


def is_within(scores: Array, last: Array) -> Array:
    """Whether each score of a row is as good as the row's ``last``."""
    return scores <= (last + TIE * np.abs(last))[:, None]


def measured_ceiling(
    rows: Rows, X: Data, queries: Data, own_ids: Array, found: Array, n_jobs: int | None
) -> float:
    """Of the ids ``found`` for some of the points, while X still holds all of them."""
    (n, k), search = found.shape, Search(rows.store(queries), n_jobs)
    truth, scores = Neighbours.none(n, k + 1), np.empty(found.shape)
    for low, high in spans(0, X.shape[0], max(_CHUNK_ENTRIES // X.shape[1], 1)):
        chunk = rows.store(X[low:high])
        best = rows.metric.nearest(chunk, np.arange(chunk.size), search, k + 1)
        truth = truth.merged(Neighbours(best.scores, best.ids + low), k + 1)
        here = np.nonzero((found >= low) & (found < high))
        scores[here] = rows.metric.scores(chunk, search.queries, here[0], found[here] - low)
    return float(is_within(scores, truth.without(own_ids).scores[:, -1]).mean())


def simulated_ceiling(
    rows: Rows, queries: Data, found: Neighbours, k: int, rng: np.random.RandomState
) -> float:
    """Takes the estimates of many neighbours for the truth, and adds the codes' error to them."""
    assert rows.cells is not None
    embedding, scores = rows.cells.embedding, found.scores
    residuals = rows.cells.residual_lengths(np.searchsorted(rows.ids, found.ids))
    if embedding.geometry == Geometry.INNER_PRODUCT:
        offsets = rows.store(queries).lengths()[:, None]
    else:
        # Only the query's offset across the residual r adds error. For a query as far from the
        # centre as the point, that is sqrt(3) / 2 of their distance at a distance of |r|.
        offsets = np.sqrt(np.maximum(4 * (scores - residuals**2), 3 * scores))
    # The estimates are spread wider than the truth by their own error, so the added one is too.
    error = GRID_ERRORS[rows.cells.bits - 1]
    errors = residuals * offsets * error * ((1 + error**2) / embedding.matrix.width) ** 0.5
    true = is_within(scores, scores[:, k - 1])
    noisy = scores + errors * rng.standard_normal((_DRAWS, *scores.shape))
    return float(np.take_along_axis(true[None], np.argsort(noisy)[..., :k], axis=2).mean())
