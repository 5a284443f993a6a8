"""A random projection tree, grown a level at a time on projected points."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, dense_rows, float_type, spans
from .._utils.state import read_array, read_vector, require
from .._utils.typing import Array, Data, State

MAX_CENTRE_ENTRIES = 2**31
# The entries of X that are converted to float64 at once.
_BATCH_ENTRIES = 2**19


def one_hot(cells: Array, n_cells: int) -> Data:
    """A row for each row of ``cells``, with a 1 in each column that it names."""
    indptr = np.arange(len(cells) + 1) * (cells.size // len(cells))
    return sp.csr_array((np.ones(cells.size), cells.ravel(), indptr), (len(cells), n_cells))


class ProjectionTree(NamedTuple):
    """Node i sends a point y to ``children[i]``, or to the next node if
    ``y[directions[i]] > thresholds[i]``. A leaf has the child 0.
    Leaves are numbered in the order of the nodes."""

    children: Array
    directions: Array
    thresholds: Array

    @classmethod
    def from_state(cls, state: State, n_directions: int) -> "ProjectionTree":
        children = read_vector(state, "children", np.int64, shortest=1)
        size = len(children)
        tree = cls(
            children,
            read_array(state, "directions", (size,), np.int64),
            read_array(state, "thresholds", (size,), np.float64),
        )
        inner = np.flatnonzero(tree.children)
        expected = 1 + 2 * np.arange(len(inner))
        valid = size == 1 + 2 * len(inner) and (tree.children[inner] == expected).all()
        require(valid and (expected > inner).all(), "'children' is not a tree")
        in_range = tree.directions.min() >= 0 and tree.directions.max() < n_directions
        require(in_range, "'directions' is out of range")
        return tree

    def to_state(self) -> State:
        return self._asdict()

    @property
    def n_leaves(self) -> int:
        return (len(self.children) + 1) // 2

    def leaves(self, Y: Array) -> Array:
        """The leaf of each projected point."""
        nodes, moving = np.zeros(len(Y), np.int64), np.arange(len(Y))
        while (moving := moving[self.children[nodes[moving]] > 0]).size:
            at = nodes[moving]
            above = Y[moving, self.directions[at]] > self.thresholds[at]
            nodes[moving] = self.children[at] + np.where(above, 1, 0)
        return (np.cumsum(self.children == 0) - 1)[nodes]


def _widest_directions(Y: Array, cells: Array, sizes: Array) -> Array:
    """For each cell, the column of Y in which its variance is greatest."""
    members = one_hot(cells, len(sizes)).T
    offsets = Y - (members @ Y / sizes[:, None])[cells]
    return np.argmax(members @ np.square(offsets, out=offsets), axis=1)


def _median_cuts(values: Array, cells: Array, sizes: Array, least: int) -> tuple[Array, Array]:
    """For each cell, whether it can be split with ``least`` points a side, and the threshold."""
    order, n, starts = np.lexsort((values, cells)), len(values), np.cumsum(sizes) - sizes
    ordered, own = values[order], cells[order]
    below = np.arange(n) - starts[own]
    smaller = np.minimum(below, sizes[own] - below)
    possible = (smaller >= least) & (ordered > np.roll(ordered, 1))
    smaller[~possible] = 0
    balance, cuts = np.divmod(np.maximum.reduceat(smaller * n + np.arange(n), starts), n)
    low, high, split = ordered[cuts - 1], ordered[cuts], balance > 0
    thresholds = np.where((low + high) / 2 < high, (low + high) / 2, low)
    return split, np.where(split, thresholds, 0)


def grow_tree(Y: Array, max_depth: int, min_samples_leaf: int) -> ProjectionTree:
    """Split each cell along the direction in which it is widest, as near its median as
    ties and ``min_samples_leaf`` allow."""
    unit = np.ldexp(1.0, int(np.frexp(np.abs(Y).max())[1]) - 1)
    Y, cells, levels = Y / unit, np.zeros(len(Y), np.int64), []
    n_cells = n_nodes = 1
    for _ in range(max_depth):
        sizes = np.bincount(cells)
        directions = _widest_directions(Y, cells, sizes)
        values = Y[np.arange(len(Y)), directions[cells]]
        split, thresholds = _median_cuts(values, cells, sizes, min_samples_leaf)
        if not split.any():
            break
        firsts = 2 * (np.cumsum(split) - 1)
        children = np.where(split, n_nodes + firsts, 0)
        levels.append((children, np.where(split, directions, 0), thresholds * unit))
        stays = split[cells]
        Y = Y if stays.all() else Y[stays]
        cells = (firsts[cells] + np.where(values > thresholds[cells], 1, 0))[stays]
        n_cells = 2 * int(np.count_nonzero(split))
        n_nodes += n_cells
    levels.append((np.zeros(n_cells, np.int64), np.zeros(n_cells, np.int64), np.zeros(n_cells)))
    return ProjectionTree(*(np.concatenate(part) for part in zip(*levels, strict=True)))


def cell_means(X: Data, labels: Array, n_cells: int) -> Array:
    if n_cells * X.shape[1] > MAX_CENTRE_ENTRIES:
        raise ValueError(
            f"{n_cells} centres of {X.shape[1]} features are above the limit of "
            f"{MAX_CENTRE_ENTRIES} entries. Lower max_depth."
        )
    weights = sp.csc_array(one_hot(labels, n_cells).T)
    weights.data /= np.bincount(labels)[labels]
    if sp.issparse(X):
        return (weights @ X).astype(float_type(X)).toarray()
    means = np.zeros((n_cells, X.shape[1]))
    for start, stop in spans(0, len(X), max(_BATCH_ENTRIES // X.shape[1], 4 * n_cells)):
        means += weights[:, start:stop] @ dense_rows(X, start, stop, FLOAT64)
    return means
