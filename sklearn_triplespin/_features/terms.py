"""A term: one run of feature columns, made by one nonlinearity."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Activation, Readout
from .._structured import Projector, StructuredMatrix, activate
from .._utils.arrays import NotFiniteError, spans, times
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, DType, State

_ACTIVATIONS = {f.name.lower(): f for f in Activation if f is not Activation.VERTEX}


def _read_vector(state: State, key: str, size: int) -> Array:
    length = size if read(state, key, np.ndarray).size else 0
    return read_array(state, key, (length,), np.float64)


class Projection(NamedTuple):
    """``scale * lengths * (matrix @ (feature_scales * x))``."""

    matrix: StructuredMatrix
    scale: float
    lengths: Array
    # Empty for none.
    feature_scales: Array

    @classmethod
    def from_state(cls, state: State, n_rows: int, n_features: int) -> "Projection":
        matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
        require(matrix.n_rows == n_rows, "'width' does not match 'n_rows'")
        require(matrix.n_features == n_features, "'n_features_in_' does not match the matrix")
        lengths = read_array(state, "lengths", (n_rows,), np.float32)
        return cls(
            matrix,
            read_float(state, "scale", 0),
            lengths,
            _read_vector(state, "feature_scales", n_features),
        )

    def projector(self, dtype: DType, readout: Readout) -> Projector:
        scales = np.multiply(self.lengths, self.scale * readout.scales, dtype=np.float64)
        own = self.feature_scales if self.feature_scales.size else None
        return Projector(self.matrix, dtype, readout._replace(scales=scales), own)


class Term(NamedTuple):
    """``amplitude * f(mean.x + the sum of the projections)``, ``width`` wide, and times
    ``2 cos(envelope.x)`` if there is one. Without projections, the constant amplitude."""

    projections: list[Projection]
    f: Activation | Callable[[Array], Array]
    width: int
    amplitude: float
    phase: float
    # Empty for none.
    mean: Array
    envelope: Array
    # Multiply the cosine and the sine of each matrix row. Empty for none, and then not saved.
    row_amplitudes: Array

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Term":
        f, width = read(state, "f", object), read_int(state, "width", 1)
        n_rows = width
        if not callable(f):
            f = _ACTIVATIONS[read_choice(state, "f", _ACTIVATIONS)]
            n_rows = f.n_rows(width)
        return cls(
            [
                Projection.from_state(p, n_rows, n_features)
                for p in read(state, "projections", list)
            ],
            f,
            width,
            read_float(state, "amplitude", 0),
            read_float(state, "phase"),
            _read_vector(state, "mean", n_features),
            _read_vector(state, "envelope", n_features),
            _read_vector(state, "row_amplitudes", n_rows)
            if "row_amplitudes" in state
            else np.empty(0),
        )

    def to_state(self) -> State:
        state = self._asdict()
        if not self.row_amplitudes.size:
            del state["row_amplitudes"]
        return state | {
            "projections": [
                p._asdict() | {"matrix": p.matrix.to_state()} for p in self.projections
            ],
            "f": self.f.name.lower() if isinstance(self.f, Activation) else self.f,
        }

    def write(self, X: Data, out: Array, n_jobs: int | None) -> None:
        if not self.projections:
            if not np.isfinite(X if isinstance(X, np.ndarray) else X.data).all():
                raise NotFiniteError
            out[...] = self.amplitude
            return
        with np.errstate(all="ignore"):
            offsets, gains = (times(X, v) if v.size else None for v in (self.mean, self.envelope))
            gains = None if gains is None else 2 * np.cos(gains)
        if not isinstance(self.f, Activation):
            for rows, Y in self._sums(X, out.dtype, self.width, n_jobs):
                Y += 0 if offsets is None else offsets[rows, None]
                out[rows] = self.amplitude * apply_function(self.f, Y)
            return
        linear = self.f is Activation.LINEAR
        readout = Readout(
            self.amplitude if linear else 1.0, self.f, self.amplitude, self.phase, offsets, gains
        )
        if len(self.projections) == 1:
            self.projections[0].projector(out.dtype, readout).forward(X, out, n_jobs)
        else:
            for rows, Y in self._sums(X, out.dtype, self.f.n_rows(self.width), n_jobs):
                activate(Y, readout.of_rows(rows), out[rows])
        if self.row_amplitudes.size:
            columns = np.r_[self.row_amplitudes[: self.width // 2], self.row_amplitudes]
            out *= columns.astype(out.dtype)

    def _sums(
        self, X: Data, dtype: DType, n_rows: int, n_jobs: int | None
    ) -> Iterator[tuple[slice, Array]]:
        """The projections, a batch at a time, where they cannot be fused."""
        first, *others = (p.projector(dtype, Readout()) for p in self.projections)
        for start, stop in spans(0, X.shape[0], max(2**20 // n_rows, 1)):
            rows = X[start:stop]
            Y = first.forward(rows, np.empty((stop - start, n_rows), dtype), n_jobs)
            for projector in others:
                Y += projector.forward(rows, np.empty_like(Y), n_jobs)
            yield slice(start, stop), Y


def apply_function(f: Callable[[Array], Array], Y: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.asarray(f(Y))
    if values.shape != Y.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(
            f"Pointwise's f, {f!r}, must map each entry of an array to a finite real "
            "number. Vectorise it, or scale X down if it overflows."
        )
    return values
