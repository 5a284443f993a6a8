"""A Term: the run of feature columns that estimates one summand of a kernel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Activation, OutputMap
from .._kernels.quadrature import apply_function
from .._structured import StructuredMatrix, activate
from .._structured.projector import Projectors
from .._utils.arrays import require_no_overflow, spans, times
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, DType, State

_ACTIVATIONS = {
    f.name.lower(): f for f in Activation if f not in (Activation.VERTEX, Activation.EXP2)
}
# The most projections that are held at once, where they cannot be fused with f.
_BATCH_ENTRIES = 2**20


def _read_vector(state: State, key: str, size: int) -> Array:
    """So many float64 numbers, or none."""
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
        feature_scales = _read_vector(state, "feature_scales", n_features)
        return cls(matrix, read_float(state, "scale", 0), lengths, feature_scales)

    def to_state(self) -> State:
        return self._asdict() | {"matrix": self.matrix.to_state()}

    def projectors(self, output_map: OutputMap) -> Projectors:
        scales = np.multiply(self.lengths, self.scale * output_map.scales, dtype=np.float64)
        own = self.feature_scales if self.feature_scales.size else None
        return Projectors(self.matrix, output_map._replace(scales=scales), own)


@dataclass(frozen=True, eq=False)
class Term:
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
        projections = read(state, "projections", list)
        return cls(
            [Projection.from_state(p, n_rows, n_features) for p in projections],
            f,
            width,
            read_float(state, "amplitude", 0),
            read_float(state, "phase"),
            _read_vector(state, "mean", n_features),
            _read_vector(state, "envelope", n_features),
            _read_vector({"row_amplitudes": np.empty(0)} | state, "row_amplitudes", n_rows),
        )

    def to_state(self) -> State:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.row_amplitudes.size:
            del state["row_amplitudes"]
        return state | {
            "projections": [projection.to_state() for projection in self.projections],
            "f": self.f.name.lower() if isinstance(self.f, Activation) else self.f,
        }

    def _output_map(self, f: Activation) -> OutputMap:
        """What the back end does to finished projections: f, the amplitude and the phase."""
        scale = self.amplitude if f is Activation.LINEAR else 1.0
        return OutputMap(scale, f, self.amplitude, self.phase)

    @cached_property
    def projectors(self) -> list[Projectors]:
        """Of each projection. A lone one also applies an f that the back end knows."""
        if len(self.projections) == 1 and isinstance(self.f, Activation):
            return [self.projections[0].projectors(self._output_map(self.f))]
        return [projection.projectors(OutputMap()) for projection in self.projections]

    @property
    def is_one_output_map(self) -> bool:
        """Whether its one projector writes the columns with no help."""
        extras = self.mean.size or self.envelope.size or self.row_amplitudes.size
        return len(self.projections) == 1 and isinstance(self.f, Activation) and not extras

    def write(self, X: Data, out: Array, n_jobs: int | None) -> None:
        if not self.projections:
            require_no_overflow(X if isinstance(X, np.ndarray) else X.data)
            out[...] = self.amplitude
            return
        # For each row of X, a shift of its angles and a factor on its amplitude.
        offsets = gains = None
        if self.mean.size or self.envelope.size:
            with np.errstate(all="ignore"):
                offsets = times(X, self.mean) if self.mean.size else None
                gains = 2 * np.cos(times(X, self.envelope)) if self.envelope.size else None
        if not isinstance(self.f, Activation):
            for rows, Y in self._sums(X, out.dtype, self.width, n_jobs):
                Y += 0 if offsets is None else offsets[rows, None]
                out[rows] = self.amplitude * apply_function(self.f, Y)
        elif len(self.projections) == 1:
            self.projectors[0][out.dtype].forward(X, out, n_jobs, offsets, gains)
        else:
            output_map = self._output_map(self.f)._replace(offsets=offsets, gains=gains)
            for rows, Y in self._sums(X, out.dtype, self.f.n_rows(self.width), n_jobs):
                activate(Y, output_map.of_rows(rows), out[rows])
        if self.row_amplitudes.size and self.f is Activation.FOURIER:
            columns = np.r_[self.row_amplitudes[: self.width // 2], self.row_amplitudes]
            out *= columns.astype(out.dtype)

    def _sums(
        self, X: Data, dtype: DType, n_rows: int, n_jobs: int | None
    ) -> Iterator[tuple[slice, Array]]:
        """Batches of rows, and the sum of their projections."""
        first, *others = (projectors[dtype] for projectors in self.projectors)
        for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // n_rows, 1)):
            rows = X[start:stop]
            Y = first.forward(rows, np.empty((stop - start, n_rows), dtype), n_jobs)
            for projector in others:
                Y += projector.forward(rows, np.empty_like(Y), n_jobs)
            yield slice(start, stop), Y
