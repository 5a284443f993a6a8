"""The random map z whose products z(x).z(y) estimate a kernel."""

from collections.abc import Iterator
from typing import NamedTuple

from .._utils.state import read, read_int, require
from .._utils.typing import Array, Data, State
from .terms import Term


class FeatureMap(NamedTuple):
    """The columns of its terms side by side, ``width`` in all."""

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
        """``out``, filled with the features of dense or CSR rows. May raise NotFiniteError."""
        for term, columns in self.columns():
            term.write(X, out[:, columns], n_jobs)
        return out
