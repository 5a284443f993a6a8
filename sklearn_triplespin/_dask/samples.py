"""The samples of a kernel machine in Dask chunks: each reduction is a pass over the data."""

import operator
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._glm.columns import Columns, sample_rows
from .._glm.loss import Loss
from .._kernel_machines.samples import ArraySamples, Encode
from .._kernels.operator import Operator
from .._utils.labels import check_sample_weight
from .._utils.typing import Array, Data
from .._utils.validation import check_matrix
from .chunks import MANY, open_rows, reduce_chunks
from .labelled import as_column, as_columns, as_lazy, check_labels, with_weights
from .regression import check_numbers
from .rows import ChunkedRows, ChunkReader, check_lengths, check_same_rows, checksum_rows

_T = TypeVar("_T")
# From a chunk's columns of y to y as the estimator takes it.
_ReadTargets = Callable[[Array], Array]


def _number_vector(column: Array) -> Array:
    return check_numbers(column)[:, 0]


def _as_numbers(y: Array) -> Array:
    """A number for each row, which is the same in every process."""
    if y.dtype.kind in "biuf":
        return y.reshape(len(y), -1).sum(axis=1, dtype=np.float64)
    classes, places = np.unique(y, return_inverse=True)
    return np.array([zlib.crc32(str(label).encode()) for label in classes], float)[places]


def _visit(
    term: Callable[[int, ArraySamples], _T], read: _ReadTargets, position: int, *chunks: Data
) -> tuple[_T, Array]:
    check_lengths(position, *chunks)
    X, y = check_matrix(chunks[0]), read(chunks[1])
    weights = check_sample_weight(chunks[2][:, 0], len(y))
    with np.errstate(all="ignore"):
        checksum = checksum_rows(X, _as_numbers(y), weights)
        return term(position, ArraySamples(X, y, weights)), checksum


def _merge(merge: Callable[[_T, _T], _T], a: tuple[_T, Array], b: tuple[_T, Array]) -> Any:
    with np.errstate(all="ignore"):
        return merge(a[0], b[0]), a[1] + b[1]


def _length(position: int, samples: ArraySamples) -> dict[int, int]:
    return {position: samples.n_rows}


def _term(term: Callable[[Data, Array, Array], _T], position: int, samples: ArraySamples) -> _T:
    return term(*samples)


def _take(rows: dict[int, Array], position: int, samples: ArraySamples) -> list[ArraySamples]:
    # Should a chunk have shrunk, the checksum says so.
    wanted = rows.get(position, np.arange(0))
    return [samples.take(wanted[wanted < samples.n_rows])]


def _stack(parts: list[ArraySamples]) -> ArraySamples:
    X, y, weights = zip(*parts, strict=True)
    if any(map(sp.issparse, X)):
        rows = sp.vstack([sp.csr_array(part) for part in X], format="csr")
    else:
        rows = np.concatenate(X)
    return ArraySamples(rows, np.concatenate(y), np.concatenate(weights))


class ChunkedSamples:
    """``y`` is as the user gave it, and ``columns`` the same with two axes."""

    def __init__(self, X: Any, y: Any, columns: Any, sample_weight: Any, read: _ReadTargets):
        self._arrays, self._read = with_weights(X, columns, sample_weight), read
        self.X, self.y = self._arrays[0], y
        self._checksum: Array | None = None
        self._lengths = self._pass(_length, operator.or_, fan_in=MANY)
        self.n_rows = sum(self._lengths.values())

    def _pass(
        self, term: Callable[[int, ArraySamples], _T], merge: Callable[[_T, _T], _T], **tree: int
    ) -> _T:
        visit = partial(_visit, term, self._read)
        result, checksum = reduce_chunks(visit, partial(_merge, merge), *self._arrays, **tree)
        if self._checksum is None:
            self._checksum = checksum
        check_same_rows(self._checksum, checksum)
        return result

    def reduce(self, term: Callable[[Data, Array, Array], _T], merge: Callable[[_T, _T], _T]) -> _T:
        return self._pass(partial(_term, term), merge)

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
        samples = _stack(self._pass(partial(_take, rows), operator.add, fan_in=MANY))
        self._sample = sample_rows(samples.X)
        return samples

    def rows(
        self,
        encode: Encode,
        loss: Loss,
        columns: Columns,
        n_jobs: int | None,
        operator: Operator | None,
    ) -> ChunkedRows:
        # Chunks are read side by side, in threads that are not ours.
        reader = ChunkReader(self._read, encode, loss, columns, n_jobs or 1, operator)
        return ChunkedRows(reader, tuple(self._arrays), self.n_rows, self._sample)


def open_classes(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ChunkedSamples:
    X, y = open_rows(estimator, X, reset=True), as_lazy(y)
    return ChunkedSamples(X, y, as_column(y, "y"), sample_weight, check_labels)


def open_numbers(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ChunkedSamples:
    X, y = open_rows(estimator, X, reset=True), as_lazy(y)
    read = _number_vector if y.ndim == 1 else check_numbers
    return ChunkedSamples(X, y, as_columns(y, "y"), sample_weight, read)
