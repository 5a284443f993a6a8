"""Lower bounds on the scores of dense rows, from a float32 product of centred rows."""

from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.scan import Scoring
from .._utils.arrays import FLOAT64, batch_rows, spans
from .._utils.typing import Array
from .stores import MAX_LENGTH, Store

# The points whose medians centre and scale a block.
_MEDIAN_POINTS = 63
# Beyond this squared norm, a float32 product may overflow.
_MAX_SQUARED_NORM = 1e30
# Covers what float32 loses to underflow, in a block's units.
_UNDERFLOW = 1e-30
# An error of this share of a score lets through many points that are not among the nearest.
_BLURRING_SHARE = 1 / 64


class QueryBounds(NamedTuple):
    """``Q @ Block.X.T`` gives the products of ``TileBounds``, whose other fields these are."""

    Q: Array
    units: Array
    shifts: Array
    blurs: Array


def _squared_norms(X: Array) -> Array:
    """Infinite for rows whose products may overflow, which are cleared."""
    norms = np.einsum("ij,ij->i", X, X)
    huge = ~(norms < _MAX_SQUARED_NORM)
    X[huge], norms[huge] = 0, np.inf
    return norms


class Block:
    """Some points, made ready for many queries. The error of a bound grows with the distances
    of both rows from the centre, which is by default the points' median."""

    @np.errstate(all="ignore")
    def __init__(self, points: Store, ids: Array, scoring: Scoring, centre: Array | None) -> None:
        d, self.scoring = points.X.shape[1], scoring
        sample = points.take(ids[:: len(ids) // _MEDIAN_POINTS + 1]).scaled()
        self.centre = np.sort(sample, axis=0)[len(sample) // 2] if centre is None else centre
        spreads = np.sort(np.abs(sample - self.centre).max(axis=1))
        # Between the small and the large, so that few rows underflow or overflow.
        spreads = spreads[-max(int(np.count_nonzero(spreads)), 1) :]
        small, large = np.sqrt(spreads[[len(spreads) // 8, 7 * len(spreads) // 8]])
        self.unit = max(float(small * large), 1 / MAX_LENGTH)
        self.error = (4 * d**0.5 + 16) * 2.0**-24  # of a float32 sum of d products
        self.X = np.empty((len(ids), d), np.float32)
        for low, high in spans(0, len(ids), batch_rows(8 * d)):
            self._centred(points.take(ids[low:high]), self.X[low:high])
        norms = _squared_norms(self.X)
        self.offsets = -self.error * np.sqrt(norms) if scoring.product else self._lowered(norms)

    def _centred(self, points: Store, out: Array) -> Array:
        return current_backend().centre(points.X, points.scales, self.centre, 1 / self.unit, out)

    def _lowered(self, squared_norms: Array) -> Array:
        return np.where(squared_norms < np.inf, (1 - self.error) * squared_norms, -np.inf)

    @np.errstate(all="ignore")
    def bounds(self, queries: Store) -> QueryBounds:
        if self.scoring.product:
            return self._product_bounds(queries)
        Q = self._centred(queries, np.empty(queries.X.shape, np.float32))
        norms, units = _squared_norms(Q).astype(FLOAT64), np.full(len(Q), self.unit**2)
        shifts = (self._lowered(norms) - _UNDERFLOW) * units - self.scoring.zero
        return QueryBounds(-2 * Q, units, shifts, self.error / _BLURRING_SHARE * norms * units)

    def _product_bounds(self, queries: Store) -> QueryBounds:
        """-x.q is -(x - centre).q - centre.q, where q is scaled to length 1."""
        Q, lengths = queries.scaled(), queries.lengths()
        directions = (Q / -np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32)
        error = self.error * 2.0**-29 * np.linalg.norm(self.centre) + _UNDERFLOW * self.unit
        shifts = -(Q @ self.centre) - error * lengths
        return QueryBounds(directions, self.unit * lengths, shifts, np.full(len(Q), -np.inf))
