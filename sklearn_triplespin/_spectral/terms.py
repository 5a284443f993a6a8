"""A term: one run of feature columns, made from one matrix by one nonlinearity."""

from typing import NamedTuple

import numpy as np

from .._state import read, read_array, read_choice, read_float, read_int, require
from .._structured import Activation, Projector, Readout, StructuredMatrix
from .._typing import Array, Data, State

_ACTIVATIONS = {activation.name.lower(): activation for activation in Activation}


class Term(NamedTuple):
    """``amplitude * activation(scale * lengths * (matrix @ x))``, ``width`` wide."""

    matrix: StructuredMatrix
    activation: Activation
    width: int
    scale: float
    lengths: Array
    amplitude: float
    phase: float

    @classmethod
    def from_state(cls, state: State) -> "Term":
        matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
        activation = _ACTIVATIONS[read_choice(state, "activation", _ACTIVATIONS)]
        width = read_int(state, "width", 1)
        require(
            activation.n_rows(width) == matrix.n_rows, "'width' does not match 'n_rows'"
        )
        return cls(
            matrix,
            activation,
            width,
            read_float(state, "scale", 0),
            read_array(state, "lengths", (matrix.n_rows,), np.float32),
            read_float(state, "amplitude", 0),
            read_float(state, "phase"),
        )

    def to_state(self) -> State:
        return self._asdict() | {
            "matrix": self.matrix.to_state(),
            "activation": self.activation.name.lower(),
        }

    def write(self, X: Data, out: Array, n_jobs: int | None) -> None:
        scales = np.multiply(self.lengths, self.scale, dtype=np.float64)
        readout = Readout(scales, self.activation, self.amplitude, self.phase)
        Projector(self.matrix, out.dtype, readout).forward(X, out, n_jobs)


class Sampler(NamedTuple):
    """Draws terms with the user's structure and random state."""

    structure: object
    block_rows: object
    n_features: int
    rng: np.random.RandomState

    def fourier_term(self, width: int, scale: float) -> Term:
        """Cosines and sines of frequencies ``scale`` times a standard Gaussian."""
        activation, rng = Activation.FOURIER, self.rng
        matrix = StructuredMatrix.draw(
            self.structure,
            activation.n_rows(width),
            self.n_features,
            self.block_rows,
            rng,
            ripple=True,
        )
        lengths = matrix.gaussian_lengths(rng).astype(np.float32)
        phase = rng.uniform(0, 2 * np.pi)
        return Term(
            matrix, activation, width, scale, lengths, (2 / width) ** 0.5, phase
        )
