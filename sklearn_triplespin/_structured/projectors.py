"""What a fitted model keeps of a matrix, so that no call prepares it again."""

from typing import Any

import scipy.sparse as sp

from .._backend import Backend, Readout, current_backend
from .._utils.arrays import float_type
from .._utils.typing import Array, Data, DType
from . import Projector, StructuredMatrix


class Projectors:
    """A matrix's Projector for each float type and back end, made on first use.

    They go when this object does, and no pickle or copy of it holds them.
    """

    def __init__(
        self,
        matrix: StructuredMatrix,
        readout: Readout | None = None,
        feature_scales: Array | None = None,
    ) -> None:
        self.matrix, self._options = matrix, (readout, feature_scales)
        self._made: dict[tuple[DType, Backend], Projector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Projectors, (self.matrix, *self._options)

    def __getitem__(self, dtype: DType) -> Projector:
        key = dtype, current_backend()
        if key not in self._made:
            self._made.setdefault(key, Projector(self.matrix, dtype, *self._options))
        return self._made[key]

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        """For ``fit``: if X is sparse and in memory, make the first call on such rows quick."""
        if sp.issparse(X):
            self[float_type(X)].prepare(X, n_jobs)
