"""What becomes of the projections: a scale for each, then a nonlinearity."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._utils.arrays import NotFiniteError
from .._utils.typing import Array, DType


class Activation(IntEnum):
    """Numbered as in ``_backend/src/transform_api.hpp``."""

    LINEAR = 0
    # All cosines, then all sines; an odd width ends in one shifted cosine.
    FOURIER = 1
    # Two columns for each of some equal runs of rows, a cross-polytope: the largest
    # |y|, and the bits of its vertex as an integer. Scales do not apply.
    VERTEX = 2
    SIGN = 3
    # 1/2 at 0.
    STEP = 4
    RAMP = 5
    SQUARED_RAMP = 6
    ERF = 7

    def n_rows(self, width: int) -> int:
        """The matrix rows behind ``width`` output columns."""
        return (width + 1) // 2 if self is Activation.FOURIER else width


class OutputMap(NamedTuple):
    """``amplitude * activation(scales * projections)``; linear has no amplitude."""

    scales: Array | float = 1.0
    activation: Activation = Activation.LINEAR
    amplitude: float = 1.0
    phase: float = 0.0
    # For Fourier features, one for each input row: added to its angles, and
    # multiplying its amplitude.
    offsets: Array | None = None
    gains: Array | None = None

    def of_rows(self, rows: slice) -> "OutputMap":
        offsets, gains = (None if a is None else a[rows] for a in (self.offsets, self.gains))
        return self._replace(offsets=offsets, gains=gains)

    def in_epilogue_units(self, n_rows: int, dtype: DType) -> "OutputMap":
        """With one scale of ``dtype`` a row, and the phase in half turns."""
        unit = np.pi if self.activation is Activation.FOURIER else 1.0
        scales = np.empty(n_rows, dtype)
        with np.errstate(over="ignore"):  # the projections will be found not finite
            np.divide(self.scales, unit, out=scales, dtype=np.float64)
        return self._replace(scales=scales, phase=self.phase / unit)

    def epilogue(self, out: Array) -> "Epilogue":
        """For all matrix rows, from an output map in epilogue units."""
        scales, activation, amplitude, phase, offsets, gains = self
        assert isinstance(scales, np.ndarray)
        for values in offsets, gains:
            if values is not None and not np.isfinite(values).all():
                raise NotFiniteError
        if offsets is not None:  # whole turns would cost float32 its digits
            offsets = np.fmod(offsets, 2 * np.pi) / np.pi
        return Epilogue(activation, scales, out, 0, len(scales), amplitude, phase, offsets, gains)


class Epilogue(NamedTuple):
    """Sends projections on matrix rows ``[first, first + size)`` into ``out``."""

    activation: Activation
    scales: Array
    out: Array
    first: int
    size: int
    amplitude: float
    phase: float
    offsets: Array | None
    gains: Array | None

    def of_input_rows(self, start: int, stop: int) -> "Epilogue":
        if stop - start == len(self.out):
            return self
        offsets, gains = (None if a is None else a[start:stop] for a in (self.offsets, self.gains))
        return self._replace(out=self.out[start:stop], offsets=offsets, gains=gains)

    def of_matrix_rows(self, first: int, stop: int) -> "Epilogue":
        return self._replace(first=first, size=stop - first)


class DensePass(NamedTuple):
    """``run(X, epilogue)`` projects dense rows, and says whether all results were finite."""

    run: Callable[[Array, Epilogue], bool]
    # The most rows of X to give it at once, if it has temporaries that grow with them.
    batch: int | None = None
    # The same matrix as the native contractions take it; see contraction.py.
    operand: "Operand | None" = None


class Operand(NamedTuple):
    """A matrix, and the tiles in which its output map is made when it is not to be stored."""

    # Its kind, then the arguments that its own routine takes.
    matrix: tuple[Any, ...]
    # The matrix rows of a tile: whole blocks or panels.
    run: int


class Stack(NamedTuple):
    """What the fused passes of all families take."""

    signs: Array
    block_rows: int
    # Multiplies D1 in place of the normalising 1 / n.
    input_weights: Array | None
