"""Identical rows. They tie for every query, so a search needs no more than k of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.arrays import batch_rows, spans
from .._utils.typing import Array


class Copies(NamedTuple):
    """Group g of identical rows has the ascending ids ``ids[starts[g]:starts[g + 1]]``."""

    ids: Array
    starts: Array

    @classmethod
    def among(cls, n: int, n_features: int, read: Callable[[Array | slice], Array]) -> "Copies":
        """Of the n rows that ``read`` gives. Rarely, identical rows end up in several groups."""
        step = batch_rows(8 * n_features)
        # No integer combination of these vanishes. BLAS would round a row by its place.
        weights = np.cos(np.arange(1.0, n_features + 1))
        keys = np.empty(n)
        for low, high in spans(0, n, step):
            keys[low:high] = np.einsum("ij,j->i", read(slice(low, high)), weights)
        repeats = np.flatnonzero(np.diff(np.sort(keys)) == 0) + 1
        ids = np.argsort(keys, kind="stable") if len(repeats) else np.arange(n)
        first = np.ones(n + 1, bool)
        for low, high in spans(0, len(repeats), step):
            own = repeats[low:high]
            first[own] = (read(ids[own]) != read(ids[own - 1])).any(axis=1)
        return cls(ids, np.flatnonzero(first))

    def thinned(self, ids: Array, k: int) -> Array:
        """The ascending ``ids``, with only their first k of each group."""
        if len(self.ids) - (len(self.starts) - 1) < k:
            return ids
        chosen = np.zeros(len(self.ids), bool)
        chosen[ids] = True
        before = np.append(0, np.cumsum(chosen[self.ids]))
        ranks = before[:-1] - np.repeat(before[self.starts[:-1]], np.diff(self.starts))
        chosen[self.ids[ranks >= k]] = False
        return np.flatnonzero(chosen)

    def members(self, groups: Array, most: int) -> tuple[Array, Array, Array]:
        """For the first ``most`` members of each of ``groups``: the group's place in that array,
        the member's id, and whether the group is cut short after it."""
        starts = self.starts[groups]
        sizes = self.starts[groups + 1] - starts
        counts = np.minimum(sizes, most)
        places, ends = np.repeat(np.arange(len(groups)), counts), np.cumsum(counts)
        cut = np.zeros(len(places), bool)
        cut[ends[sizes > most] - 1] = True
        return places, self.ids[np.arange(len(places)) + (starts + counts - ends)[places]], cut
