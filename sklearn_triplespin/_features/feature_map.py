"""The random map z whose products z(x).z(y) estimate a kernel.

A Term is the run of its columns that estimates one component of the spectrum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Activation, OutputMap
from .._kernels.maps import Chain, Images, chain_to_state, mapped_width, read_chain
from .._kernels.quadrature import apply_function
from .._linalg.products import add_gram, mirror, row_inners
from .._structured import StructuredMatrix, activate
from .._structured.projector import Projectors
from .._utils.arrays import FLOAT64, require_no_overflow, spans, times
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, DType, State

_ACTIVATIONS = {f.name.lower(): f for f in Activation if f is not Activation.VERTEX}
# The most projections or features that are held at once, where the next step cannot be fused.
_BATCH_ENTRIES = 2**20
# Up to this length of a mapped row, in length scales, float32 gives its angles to about 1e-5.
_FLOAT32_REACH = 100.0


def _read_vector(state: State, key: str, size: int) -> Array:
    """So many float64 numbers, or none."""
    length = size if read(state, key, np.ndarray).size else 0
    return read_array(state, key, (length,), np.float64)


class Projection(NamedTuple):
    """``scale * lengths * (matrix @ (feature_scales * x))``, for a row's image x under the maps."""

    matrix: StructuredMatrix
    scale: float
    lengths: Array
    # Empty for none.
    feature_scales: Array
    maps: Chain = ()

    @classmethod
    def from_state(cls, state: State, n_rows: int, n_features: int) -> "Projection":
        matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
        maps = read_chain(state, n_features)
        n_features = mapped_width(maps, n_features)
        require(matrix.n_rows == n_rows, "'width' does not match 'n_rows'")
        require(matrix.n_features == n_features, "'n_features_in_' does not match the matrix")
        lengths = read_array(state, "lengths", (n_rows,), np.float32)
        feature_scales = _read_vector(state, "feature_scales", n_features)
        return cls(matrix, read_float(state, "scale", 0), lengths, feature_scales, maps)

    def to_state(self) -> State:
        state = self._asdict() | {"matrix": self.matrix.to_state()}
        del state["maps"]
        return state | chain_to_state(self.maps)

    def needs_float64(self, images: Images) -> bool:
        """Whether mapped rows lie so far out, as raw offsets put them, that float32 blurs them."""
        if not self.maps:
            return False
        U = images.under(self.maps)
        with np.errstate(over="ignore"):
            U = U * self.feature_scales if self.feature_scales.size else U
            return bool(self.scale * row_inners(U, U).max() ** 0.5 > _FLOAT32_REACH)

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
    # The mean and the envelope multiply the rows' images under these.
    maps: Chain = ()

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Term":
        f, width = read(state, "f", object), read_int(state, "width", 1)
        n_rows = width
        if not callable(f):
            f = _ACTIVATIONS[read_choice(state, "f", _ACTIVATIONS)]
            n_rows = f.n_rows(width)
        projections, optional = read(state, "projections", list), {"row_amplitudes": np.empty(0)}
        maps = read_chain(state, n_features)
        return cls(
            projections=[Projection.from_state(p, n_rows, n_features) for p in projections],
            f=f,
            width=width,
            amplitude=read_float(state, "amplitude", 0),
            phase=read_float(state, "phase"),
            mean=_read_vector(state, "mean", mapped_width(maps, n_features)),
            envelope=_read_vector(state, "envelope", mapped_width(maps, n_features)),
            row_amplitudes=_read_vector(optional | state, "row_amplitudes", n_rows),
            maps=maps,
        )

    def to_state(self) -> State:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.row_amplitudes.size:
            del state["row_amplitudes"]
        del state["maps"]
        return state | {
            **chain_to_state(self.maps),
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
    def chains(self) -> list[Chain]:
        return [self.maps, *(projection.maps for projection in self.projections)]

    def fuses(self, images: Images, dtype: DType) -> bool:
        """Whether its one projector can multiply by the columns as it makes them."""
        has_extras = self.mean.size or self.envelope.size or self.row_amplitudes.size
        if len(self.projections) != 1 or not isinstance(self.f, Activation) or has_extras:
            return False
        return self.projectors[0][dtype].suits_contraction(images.under(self.projections[0].maps))

    def batches(
        self, images: Images, dtype: DType, n_jobs: int | None
    ) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, and their features."""
        for start, stop in spans(0, images.n_rows, max(_BATCH_ENTRIES // self.width, 1)):
            Z = np.empty((stop - start, self.width), dtype)
            self.write(images.part(slice(start, stop), self.chains), Z, n_jobs)
            yield slice(start, stop), Z

    def write(self, images: Images, out: Array, n_jobs: int | None) -> None:
        X = images.under(self.maps)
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
            for rows, Y in self._sums(images, out.dtype, self.width, n_jobs):
                Y += 0 if offsets is None else offsets[rows, None]
                out[rows] = self.amplitude * apply_function(self.f, Y)
        elif len(self.projections) == 1:
            U = images.under(self.projections[0].maps)
            self.projectors[0][out.dtype].forward(U, out, n_jobs, offsets, gains)
        else:
            output_map = self._output_map(self.f)._replace(offsets=offsets, gains=gains)
            for rows, Y in self._sums(images, out.dtype, self.f.n_rows(self.width), n_jobs):
                activate(Y, output_map.of_rows(rows), out[rows])
        if self.row_amplitudes.size and self.f is Activation.FOURIER:
            columns = np.r_[self.row_amplitudes[: self.width // 2], self.row_amplitudes]
            out *= columns.astype(out.dtype)

    def _sums(
        self, images: Images, dtype: DType, n_rows: int, n_jobs: int | None
    ) -> Iterator[tuple[slice, Array]]:
        """Batches of rows, and the sum of their projections."""
        (first, X), *others = (
            (projectors[dtype], images.under(projection.maps))
            for projectors, projection in zip(self.projectors, self.projections, strict=True)
        )
        for start, stop in spans(0, images.n_rows, max(_BATCH_ENTRIES // n_rows, 1)):
            Y = first.forward(X[start:stop], np.empty((stop - start, n_rows), dtype), n_jobs)
            for projector, U in others:
                Y += projector.forward(U[start:stop], np.empty_like(Y), n_jobs)
            yield slice(start, stop), Y


class FeatureMap(NamedTuple):
    """The Operator whose ``width`` columns are those of its terms, side by side."""

    terms: list[Term]
    width: int

    @classmethod
    def from_state(cls, state: State) -> "FeatureMap":
        """From the state of an estimator that holds it as ``_terms``."""
        n_features = read_int(state, "n_features_in_", 1)
        terms = [Term.from_state(term, n_features) for term in read(state, "_terms", list)]
        width = read_int(state, "n_components_", 1)
        require(sum(t.width for t in terms) == width, "'n_components_' does not match the matrix")
        return cls(terms, width)

    def to_state(self) -> list[State]:
        return [term.to_state() for term in self.terms]

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        """Make the first ``write`` of rows like X's as quick as later ones."""
        for term in self.terms:
            for projectors, projection in zip(term.projectors, term.projections, strict=True):
                if not projection.maps:  # mapped rows are dense
                    projectors.prepare(X, n_jobs)

    def columns(self) -> Iterator[tuple[Term, slice]]:
        """Each term, and the columns that it writes."""
        first = 0
        for term in self.terms:
            yield term, slice(first, first + term.width)
            first += term.width

    def _batches(self, X: Data, dtype: DType) -> Iterator[tuple[slice, Images, DType]]:
        """Runs of rows, their images, and the float type to compute in. Without maps, one run."""
        widths = [m.width for term in self.terms for maps in term.chains for m in maps]
        if not widths:
            yield slice(None), Images(X), dtype
            return
        projections = [projection for term in self.terms for projection in term.projections]
        for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // max(widths), 1)):
            images = Images(X[start:stop])
            widens = dtype != FLOAT64 and any(p.needs_float64(images) for p in projections)
            yield slice(start, stop), images, FLOAT64 if widens else dtype

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        for run, images, dtype in self._batches(X, out.dtype):
            for term, columns in self.columns():
                if dtype == out.dtype:
                    term.write(images, out[run, columns], n_jobs)
                    continue
                for rows, Z in term.batches(images, dtype, n_jobs):
                    with np.errstate(over="ignore"):
                        out[run][rows, columns] = Z
                    if term.f is not Activation.FOURIER:  # which alone is bounded
                        require_no_overflow(out[run][rows, columns])
        return out

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        out = np.zeros((len(W), X.shape[0]), W.dtype)
        for run, images, dtype in self._batches(X, W.dtype):
            V, sums = np.require(W, dtype, ["C", "A", "W"]), out[:, run].astype(dtype, copy=False)
            for term, columns in self.columns():
                if term.fuses(images, dtype):
                    U = images.under(term.projections[0].maps)
                    term.projectors[0][dtype].add_times(U, V[:, columns], sums, n_jobs)
                    continue
                for rows, Z in term.batches(images, dtype, n_jobs):
                    sums[:, rows] += V[:, columns] @ Z.T
            out[:, run] = sums
        return out

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        out = np.zeros((len(R), self.width), R.dtype)
        for run, images, dtype in self._batches(X, R.dtype):
            V, out = np.require(R[:, run], dtype, ["C", "A"]), out.astype(dtype, copy=False)
            for term, columns in self.columns():
                if term.fuses(images, dtype):
                    U = images.under(term.projections[0].maps)
                    term.projectors[0][dtype].add_adjoint(U, V, out[:, columns], n_jobs)
                    continue
                for rows, Z in term.batches(images, dtype, n_jobs):
                    out[:, columns] += V[:, rows] @ Z
        return out.astype(R.dtype, copy=False)

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        Z = self.write(X, np.empty((X.shape[0], self.width), dtype), n_jobs)
        return mirror(add_gram(Z.T)).T

    def diagonal(self, X: Data) -> Array:
        out = np.zeros(X.shape[0])
        for run, images, _ in self._batches(X, FLOAT64):
            for term in self.terms:
                for rows, Z in term.batches(images, FLOAT64, 1):
                    out[run][rows] += row_inners(Z, Z)
        return out
