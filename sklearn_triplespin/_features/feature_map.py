"""The random map z whose products z(x).z(y) estimate a kernel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.products import add_gram, mirror, row_inners
from .._utils.arrays import FLOAT64, spans
from .._utils.state import read, read_int, require
from .._utils.typing import Array, Data, DType, State
from .terms import Term

# The most features that are held at once, where they cannot be fused with a product.
_BATCH_ENTRIES = 2**20


def _fuses(term: Term, X: Data, dtype: DType) -> bool:
    return term.is_one_output_map and term.projectors[0][dtype].suits_contraction(X)


def _batches(
    term: Term, X: Data, dtype: DType, n_jobs: int | None
) -> Iterator[tuple[slice, Array]]:
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // term.width, 1)):
        Z = np.empty((stop - start, term.width), dtype)
        term.write(X[start:stop], Z, n_jobs)
        yield slice(start, stop), Z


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
            for projectors in term.projectors:
                projectors.prepare(X, n_jobs)

    def columns(self) -> Iterator[tuple[Term, slice]]:
        """Each term, and the columns that it writes."""
        first = 0
        for term in self.terms:
            yield term, slice(first, first + term.width)
            first += term.width

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        for term, columns in self.columns():
            term.write(X, out[:, columns], n_jobs)
        return out

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        W = np.require(W, requirements=["C", "A", "W"])
        out = np.zeros((len(W), X.shape[0]), W.dtype)
        for term, columns in self.columns():
            if _fuses(term, X, W.dtype):
                term.projectors[0][W.dtype].add_times(X, W[:, columns], out, n_jobs)
                continue
            for rows, Z in _batches(term, X, W.dtype, n_jobs):
                out[:, rows] += W[:, columns] @ Z.T
        return out

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        R = np.require(R, requirements=["C", "A"])
        out = np.zeros((len(R), self.width), R.dtype)
        for term, columns in self.columns():
            if _fuses(term, X, R.dtype):
                term.projectors[0][R.dtype].add_adjoint(X, R, out[:, columns], n_jobs)
                continue
            for rows, Z in _batches(term, X, R.dtype, n_jobs):
                out[:, columns] += R[:, rows] @ Z
        return out

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        Z = self.write(X, np.empty((X.shape[0], self.width), dtype), n_jobs)
        return mirror(add_gram(Z.T)).T

    def diagonal(self, X: Data) -> Array:
        out = np.zeros(X.shape[0])
        for term in self.terms:
            for rows, Z in _batches(term, X, FLOAT64, 1):
                out[rows] += row_inners(Z, Z)
        return out
