"""X, y and sample_weight in aligned Dask chunks: each reduction is a pass over the data.

Nothing is kept for each row between passes, so the data may be made afresh each time and any
task may be retried.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.array.core import from_array
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets

from .._data.samples import ArraySamples, spaced_rows, stack_samples
from .._data.targets import ClassTotals, Ranges, check_class_count, check_sample_weight
from .._utils.arrays import is_dask
from .._utils.typing import Array, Data
from .._utils.validation import check_matrix
from .chunks import FEW, MANY, as_array, reduce_chunks, sliceable
from .convert import check_same_shuffles, delayed_chunks

_T = TypeVar("_T")
_U = TypeVar("_U")
# Columns of X that are summed to tell whether two passes read the same rows.
_CHECKSUM_COLUMNS = 8
# As a share of the sum of magnitudes. Features in float32 may be rounded anew in each pass.
_CHECKSUM_TOLERANCE = 1e-5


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


def check_lengths(position: int, **chunks: Data) -> None:
    """The keywords say what each chunk holds."""
    if len({chunk.shape[0] for chunk in chunks.values()}) > 1:
        *counts, last = (f"{chunk.shape[0]} {name}" for name, chunk in chunks.items())
        raise ValueError(
            f"Chunk {position} has {', '.join(counts)} and {last}. Take X, y and sample_weight "
            "from one data frame or, if their rows are in a fixed order, call "
            "compute_chunk_sizes() on each."
        )


def check_numbers(columns: Array) -> Array:
    if columns.dtype.kind not in "biufO":
        raise ValueError(f"y must hold real numbers; got the dtype {columns.dtype}.")
    return check_array(columns, dtype=np.float64, input_name="y")


def _checksum(part: ArraySamples) -> Array:
    """Sums that tie rows to their targets and weights in any order, and their magnitudes."""
    step = math.ceil(part.X.shape[1] / _CHECKSUM_COLUMNS)
    columns, y = part.X[:, ::step].astype(np.float64), part.y
    if y.ndim == 2:
        y = y @ np.arange(1.0, y.shape[1] + 1)
    factors = np.where(y >= 0, y + 1, -y) * part.weights
    return np.array([factors @ columns, factors @ abs(columns)])


def _check_same_rows(first: Array, checksum: Array) -> None:
    if (abs(checksum[0] - first[0]) > _CHECKSUM_TOLERANCE * first[1]).any():
        raise ValueError(
            "X, y or sample_weight changed between two passes over the data, as after a random "
            "step without a seed, or sample or drop_duplicates after a shuffle. Call persist() "
            "on the data that they come from, or write it to files, before you take them from it."
        )


class _ChunkTask(NamedTuple):
    """What a task does with its chunks. See ``Samples.reduce``."""

    term: Callable[[ArraySamples], Any]
    read_y: Callable[[Array], Array]
    finite: bool
    compare: bool

    def visit(self, position: int, X: Data, y: Array, weights: Array) -> tuple[Any, Array]:
        """The term, and the checksum."""
        check_lengths(position, rows=X, labels=y, weights=weights)
        X = check_matrix(X, finite=self.finite)
        part = ArraySamples(X, self.read_y(y), weights[:, 0], position)
        with np.errstate(all="ignore"):
            return self.term(part), _checksum(part) if self.compare else np.zeros(0)


def _merge_pairs(
    first: Callable[[_T, _T], _T],
    second: Callable[[_U, _U], _U],
    a: tuple[_T, _U],
    b: tuple[_T, _U],
) -> tuple[_T, _U]:
    with np.errstate(all="ignore"):
        return first(a[0], b[0]), second(a[1], b[1])


def _take(rows: dict[int, Array], part: ArraySamples) -> list[ArraySamples]:
    # Should a chunk have shrunk, the checksum says so.
    wanted = rows.get(part.position, np.arange(0))
    return [part.take(wanted[wanted < part.n_rows])]


def _preview(chunk: Data) -> Data:
    return spaced_rows(sliceable(chunk)).copy()


class ChunkedSamples:
    """``arrays`` are what ``with_weights`` gives, and ``read_y`` makes the samples' y of a chunk's
    columns. ``lengths`` counts the rows of each chunk that has any, by its position."""

    def __init__(
        self, arrays: list[Any], y: Any, read_y: Callable[[Array], Array], lengths: dict[int, int]
    ) -> None:
        self._arrays, self._read_y, self._lengths = arrays, read_y, lengths
        self.X, self.y = arrays[0], y
        self.n_rows, self.n_chunks = sum(lengths.values()), self.X.numblocks[0]
        self._checksum: Array | None = None
        self._preview: Data | None = None

    def reduce(
        self,
        term: Callable[[ArraySamples], _T],
        merge: Callable[[_T, _T], _T],
        *,
        small: bool = False,
        finite: bool = True,
        compare: bool = True,
    ) -> _T:
        result, checksum = reduce_chunks(
            _ChunkTask(term, self._read_y, finite, compare).visit,
            partial(_merge_pairs, merge, operator.add),
            *self._arrays,
            fan_in=MANY if small else FEW,
        )
        if compare:
            if self._checksum is None:
                self._checksum = checksum
            with np.errstate(all="ignore"):
                _check_same_rows(self._checksum, checksum)
        return result

    def preview(self) -> Data:
        """From the first subsample, or else from the first chunk that has rows."""
        if self._preview is None:
            self._preview = self._read_preview()
        return self._preview

    def _read_preview(self) -> Data:
        # Each try may run a whole shuffle, so begin where y has rows.
        for position in np.roll(np.arange(self.n_chunks), -min(self._lengths)):
            block = self.X.blocks[int(position)]
            rows = delayed_chunks(block.map_blocks(_preview, meta=np.empty((0, 0))))[0].compute()
            if rows.shape[0]:
                return check_matrix(rows)
        raise ValueError("X has 0 samples, but y has some.")

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> ArraySamples:
        """Every row is as likely as any other, whatever its chunk."""
        if n_rows >= self.n_rows:
            drawn = np.arange(self.n_rows)
        else:
            # A RandomState would permute all rows.
            generator = np.random.default_rng(rng.randint(2**31 - 1))
            drawn = np.sort(generator.choice(self.n_rows, n_rows, replace=False))
        starts = np.cumsum([0, *self._lengths.values()])
        parts = np.split(drawn, np.searchsorted(drawn, starts[1:-1]))
        rows = {at: parts[i] - starts[i] for i, at in enumerate(self._lengths)}
        samples = stack_samples(self.reduce(partial(_take, rows), operator.add, small=True))
        if self._preview is None and samples.n_rows:
            self._preview = samples.preview().copy()
        return samples


def _survey_chunk(
    summarise: Callable[[Array, Array], _T], position: int, y: Array, weights: Array
) -> tuple[_T, dict[int, int]]:
    check_lengths(position, labels=y, weights=weights)
    return summarise(y, check_sample_weight(weights[:, 0], len(y))), {position: len(y)}


def _survey(
    arrays: list[Any], summarise: Callable[[Array, Array], _T], merge: Callable[[_T, _T], _T]
) -> tuple[_T, dict[int, int]]:
    """The first pass, which reads no X. It checks and sums up y and the weights, and counts the
    rows of each chunk."""
    merge_both = partial(_merge_pairs, merge, operator.or_)
    return reduce_chunks(partial(_survey_chunk, summarise), merge_both, *arrays[1:], fan_in=MANY)


def _class_totals(column: Array, weights: Array) -> ClassTotals:
    if column.dtype.kind not in "biu":
        # Repeated, or a small chunk would be warned of having many classes.
        check_classification_targets(np.tile(column[:, 0], 3))
    labels, places = np.unique(column[:, 0], return_inverse=True)
    return ClassTotals.of(labels, places, weights)


def _class_places(labels: Array, column: Array) -> Array:
    # Without the last label, even one that the first pass did not see gets a place.
    return np.searchsorted(labels[:-1], column[:, 0])


def open_classes(X: Any, y: Any, sample_weight: Any) -> tuple[ChunkedSamples, ClassTotals]:
    y = as_lazy(y)
    arrays = with_weights(X, as_column(y, "y"), sample_weight)
    classes, lengths = _survey(arrays, _class_totals, ClassTotals.merge)
    samples = ChunkedSamples(arrays, y, partial(_class_places, classes.labels), lengths)
    check_class_count(len(classes.labels), samples.n_rows)
    return samples, classes


def _ranges(columns: Array, weights: Array) -> Ranges:
    return Ranges.of(check_numbers(columns), weights)


def _number_vector(column: Array) -> Array:
    return check_numbers(column)[:, 0]


def open_numbers(X: Any, y: Any, sample_weight: Any) -> tuple[ChunkedSamples, Ranges]:
    y = as_lazy(y)
    arrays = with_weights(X, as_columns(y, "y"), sample_weight)
    ranges, lengths = _survey(arrays, _ranges, Ranges.merge)
    read_y = _number_vector if y.ndim == 1 else check_numbers
    return ChunkedSamples(arrays, y, read_y, lengths), ranges


def _no_columns(chunk: Data) -> Array:
    return np.empty((chunk.shape[0], 0))


def open_unlabelled(X: Any, sample_weight: Any) -> ChunkedSamples:
    y = X.map_blocks(_no_columns, chunks=(X.chunks[0], 0), meta=np.empty((0, 0)))
    arrays = with_weights(X, y, sample_weight)
    _, lengths = _survey(arrays, lambda y, weights: 0, operator.add)
    return ChunkedSamples(arrays, y, np.asarray, lengths)
