"""Exact kernels whose tiles are made and multiplied in the cache, from a native formula.

Differences of the raw rows in float64 are right for any rows. Two shortcuts are quicker: float32,
and a product in place of squared differences. Both work on centred and scaled rows, and lose
digits only between close rows that are both far from the origin. So a few far centres get their
columns from raw differences, many rule the shortcut out, and the other rows may lie anywhere.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import OutputMap, current_backend
from .._backend.epilogue import Epilogue
from .._backend.formula import Formula, Measure, Summand, last_value
from .._backend.threads import in_chunks
from .._utils.arrays import (
    FLOAT32,
    FLOAT64,
    NotFiniteError,
    dense_rows,
    float_type,
    require_no_overflow,
    spans,
)
from .._utils.typing import Array, Data, DType
from .pairs import polar
from .parse import Kernel
from .tiles import ExactKernel, KernelOperator, require_finite, symmetric
from .translate import Map, Translation

# Coordinates are clipped to this, so that squares stay finite. Such a row is close to no near one.
_LARGEST = 1e14
# Up to this squared distance from the origin, in length scales, differences of rows that were
# rounded to float32 give a kernel to about 1e-5.
_FAR_GAP_SQUARE = 4e3
# The same for a product in place of the differences, to about 1e-5 and 1e-13 of a Gaussian.
_FAR_PRODUCT_SQUARE = {FLOAT32: 30.0, FLOAT64: 400.0}
# A formula's numbers and results within this factor of 1 are far from the limits of float32.
_FLOAT32_RANGE = 1e20
# The origin is the median of so many rows, and a cost is estimated from so many.
_ORIGIN_ROWS, COST_ROWS = 31, 256
# Up to this share of far rows, their raw differences cost less than a shortcut saves.
_FEW_FAR = 1 / 32
# The most entries of rows that are prepared at once.
_BATCH_ENTRIES = 2**20
_GAPS = (Summand.SQUARED_GAP, Summand.ABSOLUTE_GAP)


def _batches(X: Data) -> Iterator[tuple[int, int]]:
    return spans(0, X.shape[0], max(_BATCH_ENTRIES // X.shape[1], 1))


def _spread_rows(X: Data, most: int) -> Array:
    some = X[:: -(-X.shape[0] // most)]
    return dense_rows(some, 0, some.shape[0], float_type(X))


def _squares(U: Array) -> Array:
    return np.einsum("ij,ij->i", U, U)


def _epilogue(out: Array) -> Epilogue:
    return OutputMap(np.ones(out.shape[1], out.dtype)).epilogue(out)


class _Scaled:
    """The columns that one map's measure reads: here the rows times the scales."""

    # Rows beyond this squared length are far.
    far_square = np.inf

    def __init__(self, own: Map, dtype: DType) -> None:
        self.term, self.width = own.term, len(own.scales)
        is_uniform = (own.scales == own.scales[0]).all()
        self.scales = own.scales[0] if is_uniform else own.scales
        # The measure's weights, and the factor that turns it into the map's sum.
        self.weights: Array | None = None
        self.factor = 1.0
        if dtype == FLOAT32 and own.term is Summand.CHI_SQUARED:
            self.far_square = _FAR_GAP_SQUARE

    def write(self, X: Array, out: Array) -> None:
        if self.term is Summand.CHI_SQUARED and X.min() < 0:
            raise ValueError("X contains negative values, which the chi2 kernel does not take.")
        np.multiply(X, self.scales, out=out)

    def squares(self, written: Array) -> Array:
        return _squares(written)

    def to_centres(self, written: Array) -> None:
        """Change rows in place into the other side of the measure."""


class _Directions(_Scaled):
    def write(self, X: Array, out: Array) -> None:
        out[...] = polar(X.astype(FLOAT64, copy=False))[1]


class _Raw(_Scaled):
    """The rows as they are, so that their differences are exact. The scales come after."""

    def __init__(self, own: Map) -> None:
        super().__init__(own, FLOAT64)
        if np.ndim(self.scales):
            self.weights = own.scales**own.degree
        else:
            self.factor = float(self.scales**own.degree)

    def write(self, X: Array, out: Array) -> None:
        out[...] = X


class _Centred(_Scaled):
    """The rows u, which are centred and then scaled."""

    far_square = _FAR_GAP_SQUARE

    def __init__(self, own: Map, dtype: DType, origin: Array) -> None:
        super().__init__(own, dtype)
        self.origin = origin

    def write(self, X: Array, out: Array) -> None:
        shifted = np.subtract(X, self.origin, dtype=np.result_type(X, self.origin, out))
        is_single = shifted.dtype == FLOAT32 and _is_in_float32_range(self.scales)
        np.multiply(shifted, self.scales, out=out, dtype=FLOAT32 if is_single else FLOAT64)
        if not -_LARGEST < out.min() <= out.max() < _LARGEST:
            out[...] = np.clip(np.nan_to_num(out), -_LARGEST, _LARGEST)


class _Expanded(_Centred):
    """Rows (u, -|u|^2 / 2, 1) and centres (v, 1, -|v|^2 / 2). Their product is -|u - v|^2 / 2."""

    def __init__(self, own: Map, dtype: DType, origin: Array, steepness: float) -> None:
        super().__init__(own, dtype, origin)
        self.term, self.width, self.factor = Summand.PRODUCT, self.width + 2, -2.0
        self.far_square = _FAR_PRODUCT_SQUARE[dtype] / steepness

    def write(self, X: Array, out: Array) -> None:
        super().write(X, out[:, :-2])
        out[:, -2], out[:, -1] = _squares(out[:, :-2]) / -2, 1

    def squares(self, written: Array) -> Array:
        return -2 * written[:, -2]

    def to_centres(self, written: Array) -> None:
        written[:, -2:] = written[:, :-3:-1]


def _is_in_float32_range(numbers: Any) -> bool:
    sizes = np.abs(numbers)
    return bool(((sizes == 0) | ((sizes > 1 / _FLOAT32_RANGE) & (sizes < _FLOAT32_RANGE))).all())


class _Method:
    """A way to compute the kernel: its float type, the columns that it makes of the rows, and the
    formula that reads them."""

    def __init__(self, translation: Translation, blocks: list[_Scaled], dtype: DType) -> None:
        self.translation, self.blocks, self.dtype = translation, blocks, dtype
        measures, self.width = [], 0
        for block in blocks:
            measures.append(
                Measure(block.term, self.width, self.width + block.width, block.weights)
            )
            self.width += block.width
        steps = (
            step._replace(scale=step.scale * blocks[step.a].factor)
            if step.a < len(blocks)
            else step
            for step in translation.steps
        )
        self.formula = Formula(tuple(measures), tuple(steps))
        self.entry_cost = self.formula.entry_cost(current_backend().costs)
        self.seconds = self.entry_cost * dtype.itemsize / FLOAT32.itemsize

    def _parts(self, rows: Array) -> Iterator[tuple[_Scaled, Array]]:
        for block, measure in zip(self.blocks, self.formula.measures, strict=True):
            yield block, rows[:, measure.begin : measure.end]

    def rows(self, X: Data) -> Array:
        """May raise NotFiniteError."""
        require_finite(X)
        out = np.empty((X.shape[0], self.width), self.dtype)
        with np.errstate(all="ignore"):
            for start, stop in _batches(X):
                batch = dense_rows(X, start, stop, float_type(X))
                for block, part in self._parts(out[start:stop]):
                    block.write(batch, part)
        return out

    def centres(self, rows: Array) -> Array:
        """These rows, changed in place."""
        for block, part in self._parts(rows):
            block.to_centres(part)
        return rows

    def is_far(self, rows: Array) -> Array:
        far, factors = np.zeros(len(rows), bool), self.translation.most_factors
        with np.errstate(all="ignore"):
            for block, part in self._parts(rows):
                if block.far_square < np.inf:
                    far |= block.squares(part) > block.far_square / factors
            if self.dtype == FLOAT32 and _has_products(self.translation):
                diagonal = _diagonal(self.translation, [part for _, part in self._parts(rows)])
                far |= ~(np.abs(diagonal) < _FLOAT32_RANGE)
        return far


def _has_products(translation: Translation) -> bool:
    return any(own.term is Summand.PRODUCT for own in translation.maps)


def _diagonal(translation: Translation, scaled: list[Array]) -> Array:
    """From the rows times each map's scales, of which only products need the entries."""
    sums = [
        _squares(U) if own.term is Summand.PRODUCT else np.zeros(len(U), U.dtype)
        for own, U in zip(translation.maps, scaled, strict=True)
    ]
    return last_value(sums, translation.steps)


class _PackedCentres:
    """The Operator's products, by one method. The centres are packed once."""

    def __init__(self, method: _Method, centres: Array) -> None:
        self.method, self.backend, self.width = method, current_backend(), len(centres)
        self.tiles = self.backend.kernel_pass(centres, method.formula)
        self.seconds = self.width * method.seconds

    def _rows(self, X: Data) -> Iterator[tuple[slice, Array]]:
        for start, stop in _batches(X):
            batch = X if stop - start == X.shape[0] else X[start:stop]
            yield slice(start, stop), self.method.rows(batch)

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        out = np.zeros((len(W), X.shape[0]), self.method.dtype)
        epilogue = _epilogue(np.require(W, out.dtype, ["C", "A", "W"]))
        for rows, U in self._rows(X):
            self.backend.add_times(self.tiles, U, epilogue, out[:, rows], self.seconds, n_jobs)
        return out

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        epilogue = _epilogue(np.zeros((len(R), self.width), self.method.dtype))
        R = np.require(R, self.method.dtype, ["C", "A"])
        for rows, U in self._rows(X):
            self.backend.add_adjoint(self.tiles, U, epilogue, R[:, rows], self.seconds, n_jobs)
        return epilogue.out

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        for rows, U in self._rows(X):
            self.write_rows(U, out[rows], n_jobs)
        return out

    def write_rows(self, U: Array, out: Array, n_jobs: int | None) -> None:
        """For rows that the method has made."""

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, self.tiles.batch or stop - start):
                own = out[low:high]
                tile = own if own.dtype == U.dtype else np.empty(own.shape, U.dtype)
                if not self.tiles.run(U[low:high], _epilogue(tile)):
                    raise NotFiniteError
                if tile is not own:
                    own[...] = tile

        in_chunks(work, len(U), self.seconds, n_jobs)


class FusedKernel(ExactKernel):
    """For dense rows, and for sparse ones that are narrow enough to be made dense."""

    def __init__(self, kernel: Kernel, translation: Translation, sample: Data) -> None:
        self.translation = translation
        method = self.choose(_spread_rows(sample, COST_ROWS), FLOAT32)[0]
        super().__init__(kernel, method.seconds)

    def _block(self, i: int, dtype: DType, origin: Array | None, expands: bool) -> _Scaled:
        own = self.translation.maps[i]
        if own.term not in _GAPS:
            return (_Directions if own.takes_directions else _Scaled)(own, dtype)
        if origin is not None and expands and self._can_expand(i):
            return _Expanded(own, dtype, origin, self.translation.steepness(i))
        return _Raw(own) if origin is None or dtype == FLOAT64 else _Centred(own, dtype, origin)

    def _can_expand(self, i: int) -> bool:
        is_euclidean = self.translation.maps[i].term is Summand.SQUARED_GAP
        return is_euclidean and not self.translation.has_cusp(i)

    def method(
        self, dtype: DType = FLOAT64, origin: Array | None = None, expands: bool = False
    ) -> _Method:
        """By default the one that is right for any rows."""
        count = len(self.translation.maps)
        blocks = [self._block(i, dtype, origin, expands) for i in range(count)]
        return _Method(self.translation, blocks, dtype)

    def _shortcuts(self, X: Data, dtype: DType) -> list[_Method]:
        """The quickest first."""
        some = _spread_rows(X, _ORIGIN_ROWS)
        origin = np.sort(some, axis=0)[len(some) // 2]
        n_varying = int((some != origin).any(axis=0).sum())
        can_expand = any(map(self._can_expand, range(len(self.translation.maps))))
        expands = can_expand and n_varying > current_backend().costs.most_gap_features
        methods = [self.method(FLOAT64, origin, expands)] if expands else []
        numbers = [(step.scale, step.p) for step in self.translation.steps]
        if dtype == FLOAT32 and _is_in_float32_range(numbers):
            methods += [self.method(FLOAT32, origin, expands)] if expands else []
            methods += [self.method(FLOAT32, origin)]
        return sorted(methods, key=lambda method: method.seconds)

    def choose(self, X: Data, dtype: DType) -> tuple[_Method, Array, Array]:
        """The quickest method for these centres, its rows, and the numbers of the far ones.

        It computes in this float type or a wider one. Far rows are replaced by zeros.
        """
        for method in self._shortcuts(X, dtype):
            rows = method.rows(X)
            far = np.flatnonzero(method.is_far(rows))
            if len(far) <= _FEW_FAR * len(rows):
                rows[far] = 0
                return method, rows, far
        method = self.method()
        return method, method.rows(X), np.empty(0, int)

    def raw_tiles(self, centres: Data) -> _PackedCentres:
        method = self.method()
        return _PackedCentres(method, method.rows(centres))

    def tile(self, Q: Data, X: Data) -> Array:
        return self.raw_tiles(X).write(Q, np.empty((Q.shape[0], X.shape[0])), 1)

    def suits_float32(self, X: Data) -> bool:
        def has_few_far(method: _Method) -> bool:
            batches = (method.rows(X[start:stop]) for start, stop in _batches(X))
            return bool(sum(method.is_far(rows).sum() for rows in batches) <= _FEW_FAR * X.shape[0])

        return any(m.dtype == FLOAT32 and has_few_far(m) for m in self._shortcuts(X, FLOAT32))

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        method, rows, far = self.choose(X, dtype)

        def fill(start: int, stop: int, out: Array) -> None:
            _PackedCentres(method, method.centres(rows[start:stop].copy())).write_rows(
                rows[:stop], out, 1
            )

        K = symmetric(fill, len(rows), dtype, method.seconds, n_jobs)
        if far.size:
            columns = self.raw_tiles(X[far]).write(X, np.empty((len(rows), len(far))), n_jobs)
            columns[far] = np.maximum(columns[far], columns[far].T)
            K[:, far], K[far] = columns, columns.T
        np.fill_diagonal(K, self.diagonal(X))
        return K

    def diagonal(self, X: Data) -> Array:
        require_finite(X)
        maps = self.translation.maps
        if not _has_products(self.translation):
            return np.repeat(
                _diagonal(self.translation, [np.zeros((1, 1))] * len(maps)), X.shape[0]
            )
        batches = (dense_rows(X, start, stop, FLOAT64) for start, stop in _batches(X))
        with np.errstate(all="ignore"):
            parts = [_diagonal(self.translation, [own.of(B) for own in maps]) for B in batches]
        return require_no_overflow(np.concatenate(parts))

    def operator(self, centres: Data) -> KernelOperator:
        return FusedOperator(self, centres)


class FusedOperator(KernelOperator):
    """The quickest method makes all columns, and raw differences then mend the far centres'."""

    kernel: FusedKernel

    def __init__(self, kernel: FusedKernel, centres: Data) -> None:
        super().__init__(kernel, centres)
        self._packed: dict[
            tuple[DType, object], tuple[_PackedCentres, Array, _PackedCentres | None]
        ] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """What is packed suits one processor only."""
        return FusedOperator, (self.kernel, self.centres)

    def _tiles(self, dtype: DType) -> tuple[_PackedCentres, Array, _PackedCentres | None]:
        """Those of all centres, the numbers of the far ones, and theirs."""
        key = dtype, current_backend()
        if key not in self._packed:
            method, rows, far = self.kernel.choose(self.centres, dtype)
            raw = self.kernel.raw_tiles(self.centres[far]) if far.size else None
            self._packed[key] = _PackedCentres(method, method.centres(rows)), far, raw
        return self._packed[key]

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        quick, far, raw = self._tiles(W.dtype)
        if not raw:
            return quick.times(X, W, n_jobs).astype(W.dtype, copy=False)
        near = W.copy()
        near[:, far] = 0
        return (quick.times(X, near, n_jobs) + raw.times(X, W[:, far], n_jobs)).astype(W.dtype)

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        quick, far, raw = self._tiles(R.dtype)
        out = quick.adjoint(X, R, n_jobs).astype(R.dtype, copy=False)
        if raw:
            out[:, far] = raw.adjoint(X, R, n_jobs)
        return out

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        quick, far, raw = self._tiles(out.dtype)
        quick.write(X, out, n_jobs)
        if raw:
            out[:, far] = raw.write(X, np.empty((len(out), len(far))), n_jobs)
        return out
