"""An estimator's X, y and sample_weight as aligned Dask arrays."""

import math
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dask.array.core import from_array
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from .._glm.columns import Columns, sample_rows
from .._glm.labelled import ClassEncoder
from .._glm.loss import Loss
from .._utils.arrays import is_dask
from .._utils.labels import check_class_count, check_sample_weight
from .._utils.typing import Array, Data
from .._utils.validation import check_matrix
from .chunks import MANY, as_array, open_rows, reduce_chunks, sliceable
from .frames import check_same_shuffles, delayed_chunks
from .rows import ChunkedRows, ChunkReader, check_lengths


class _Totals(NamedTuple):
    classes: Array
    weights: Array
    n_rows: int
    # The position of the first chunk that has rows.
    first: int


def _dense_columns(chunk: Any) -> Array:
    values = np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)
    return values[:, None] if values.ndim == 1 else values


def as_lazy(values: Any) -> Any:
    """A Dask array, from targets or weights that may be in memory."""
    if values is None:
        raise ValueError("This method requires y to be passed, but the target y is None.")
    return as_array(values) if is_dask(values) else from_array(np.asarray(values), chunks=-1)


def as_columns(values: Any, name: str) -> Any:
    """One column or several, in dense chunks of whole rows."""
    values = as_lazy(values)
    if values.ndim not in (1, 2) or not all(size > 0 for size in values.shape[1:]):
        raise ValueError(
            f"{name} should be a 1d array, or have a known number of columns; "
            f"got the shape {values.shape}."
        )
    # Unlike indexing, this is fused with the task that reads it.
    new_axis = [1] if values.ndim == 1 else []
    values = values.map_blocks(
        _dense_columns, new_axis=new_axis, meta=np.empty((0, 0), values.dtype)
    )
    return values.rechunk({1: -1}, method="tasks") if values.numblocks[1] > 1 else values


def as_column(values: Any, name: str) -> Any:
    values = as_lazy(values)
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} should be a 1d array; got the shape {values.shape}.")
    return as_columns(values, name)


def _aligned(X: Any, *columns: Any) -> list[Any]:
    """Unknown chunk sizes are trusted where the chunks are as many, and else measured.

    Sizes do not depend on the order of the rows, and every pass checks them again.
    """
    arrays = [X, *columns]
    check_same_shuffles(*arrays)
    if any(math.isnan(a.shape[0]) for a in arrays):
        if all(a.numblocks[0] == X.numblocks[0] for a in columns):
            return arrays
        arrays = [a.copy().compute_chunk_sizes() if math.isnan(a.shape[0]) else a for a in arrays]
    if len(lengths := {a.shape[0] for a in arrays}) > 1:
        raise ValueError(
            f"X, y and sample_weight have inconsistent numbers of samples: {sorted(lengths)}."
        )
    return [a.rechunk({0: arrays[0].chunks[0]}, method="tasks") for a in arrays]


def check_labels(column: Array) -> Array:
    if column.dtype.kind not in "biu":
        # Repeated, or a small chunk would be warned of having many classes.
        check_classification_targets(np.tile(column[:, 0], 3))
    return column[:, 0]


def _totals(position: int, y: Array, weights: Array) -> _Totals:
    classes, places = np.unique(check_labels(y), return_inverse=True)
    totals = np.bincount(places, check_sample_weight(weights[:, 0], len(y)))
    return _Totals(classes, totals, len(y), position)


def _merge_totals(a: _Totals, b: _Totals) -> _Totals:
    classes, places = np.unique(np.concatenate([a.classes, b.classes]), return_inverse=True)
    weights = np.bincount(places, np.concatenate([a.weights, b.weights]))
    return _Totals(classes, weights, a.n_rows + b.n_rows, min(a.first, b.first))


def _few_rows(chunk: Data) -> Data:
    return sample_rows(sliceable(chunk)).copy()


def with_weights(X: Any, y: Any, sample_weight: Any) -> list[Any]:
    """X, the columns y, and a column of weights, all in the same chunks."""
    value = 1.0 if sample_weight is None else sample_weight
    if not isinstance(value, Real):
        return _aligned(X, y, as_column(sample_weight, "sample_weight").astype(float))
    X, y = _aligned(X, y)
    weights = y.map_blocks(
        lambda chunk: np.full((len(chunk), 1), value, float),
        chunks=(y.chunks[0], 1),
        meta=np.empty((0, 0)),
    )
    return [X, y, weights]


def _hits(position: int, predicted: Array, y: Array, weights: Array) -> Array:
    """The weight of the right predictions, and of the wrong ones."""
    check_lengths(position, predicted, y, weights)
    weights = check_sample_weight(weights[:, 0], len(y))
    if not weights.any():
        return np.zeros(2)
    hits = accuracy_score(y[:, 0], predicted[:, 0], sample_weight=weights, normalize=False)
    return np.array([hits, max(weights.sum() - hits, 0)])


def accuracy(y: Any, predicted: Any, sample_weight: Any) -> float:
    arrays = with_weights(as_column(predicted, "The predictions"), as_column(y, "y"), sample_weight)
    weights = reduce_chunks(_hits, np.add, *arrays, fan_in=MANY)
    # One right and one wrong sample stand for all, so zero weights are refused as in memory.
    return accuracy_score([0, 1], [0, 0], sample_weight=weights)


class LabelledChunks:
    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> None:
        X = open_rows(estimator, X, reset=True)
        self.X, self._y, self._weights = with_weights(X, as_column(y, "y"), sample_weight)
        self.classes, self.totals, self._n_rows, self._first = reduce_chunks(
            _totals, _merge_totals, self._y, self._weights, fan_in=MANY
        )
        check_class_count(len(self.classes), self._n_rows)

    @cached_property
    def sample(self) -> Data:
        """Rows from the first chunk that has any."""
        # Each try may run a whole shuffle, so begin where y has rows.
        for position in np.roll(np.arange(self.X.numblocks[0]), -self._first):
            block = self.X.blocks[int(position)]
            rows = delayed_chunks(block.map_blocks(_few_rows, meta=np.empty((0, 0))))[0].compute()
            if rows.shape[0]:
                return check_matrix(rows)
        raise ValueError("X has 0 samples, but y has some.")

    def rows(self, encoder: ClassEncoder, loss: Loss, columns: Columns, n_jobs: Any) -> ChunkedRows:
        reader = ChunkReader(np.ravel, encoder.encode, loss, columns, n_jobs or 1)
        return ChunkedRows(reader, (self.X, self._y, self._weights), self._n_rows, self.sample)
