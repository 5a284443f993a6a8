"""The design matrix [X - centre, 1]: what dense and sparse X have in common."""

from collections.abc import Iterator

import numpy as np

from .._backend import native_backend
from .._optimize.factor import add_gram
from .._optimize.sketch import Sketch
from .._utils.arrays import FLOAT32, FLOAT64, spans
from .._utils.typing import Array, Data
from .losses import Link


class Design:
    """Coefficients have a row a class and ``width`` columns, the intercept last.

    Gradients are exact. Products marked ``quick``, Gram matrices and sketches run in
    float32 while ``single`` is set.
    """

    single = False
    centre: Array | None = None

    def __init__(self, X: Data, intercept: bool, n_jobs: int | None) -> None:
        self.X, self.intercept, self.n_jobs = X, intercept, n_jobs
        self.n_rows, self.n_features = X.shape
        self.width = self.n_features + intercept
        self._native = native_backend()

    def use_float64(self) -> None:
        self.single = False

    def _batches(self, quick: bool) -> Iterator[tuple[slice, Data, Data]]:
        """Which rows, those rows of X - centre, and their transpose."""
        raise NotImplementedError

    def _dense_rows(self, rows: Array) -> Array:
        raise NotImplementedError

    def _to_sketch(self) -> tuple[Data, Array | None]:
        """X, and the centre if that is still to be subtracted."""
        return self.X, self.centre

    def weighted_squares(self, R: Array) -> Array:
        """R times the squares of the entries of X - centre."""
        raise NotImplementedError

    def row_products(self, scales: Array) -> Array:
        """A A', for A = (X - centre) diag(scales)."""
        raise NotImplementedError

    def _times(self, block: Data, V: Array) -> Array:
        W = V[:, : self.n_features].astype(block.dtype, copy=False)
        Z = np.ascontiguousarray((block @ W.T).T, np.float64)
        return np.add(Z, V[:, -1:], out=Z) if self.intercept else Z

    def _add_weighted_rows(self, transposed: Data, R: Array, G: Array) -> None:
        G[:, : self.n_features] += (transposed @ R.T.astype(transposed.dtype, copy=False)).T
        if self.intercept:
            G[:, -1] += R.sum(axis=1)

    def times(self, V: Array, *, quick: bool) -> Array:
        """Logits, a row for each row of V."""
        return np.hstack([self._times(block, V) for _, block, _ in self._batches(quick)])

    def weighted_rows(self, R: Array) -> Array:
        """R times the design."""
        G = np.zeros((len(R), self.width))
        for rows, _, transposed in self._batches(quick=False):
            self._add_weighted_rows(transposed, R[:, rows], G)
        return G

    def sweep(self, V: Array, link: Link, *, quick: bool) -> tuple[Array, Array]:
        """``Z = times(V)`` and ``weighted_rows(link(Z))``, in one pass over X."""
        Z, G = np.empty((len(V), self.n_rows)), np.zeros(V.shape)
        for rows, block, transposed in self._batches(quick):
            Z[:, rows] = self._times(block, V)
            self._add_weighted_rows(transposed, link.rows(rows)(Z[:, rows]), G)
        return Z, G

    def _rounded(self, scales: Array) -> Array:
        """Without scales so small that their products would be subnormal, and slow."""
        dtype = FLOAT32 if self.single else FLOAT64
        return np.where(np.abs(scales) > np.finfo(dtype).tiny ** 0.4, scales, 0).astype(dtype)

    def gram(self, scales: Array) -> Array:
        """B'B, where B is the design times each row of ``scales``, side by side."""
        scales, d = self._rounded(scales), self.n_features
        width = len(scales) * self.width
        kept = np.flatnonzero(scales.any(axis=0))
        gram = np.zeros((width, width), scales.dtype, order="F")
        for start, stop in spans(0, len(kept), max(2**18 // width, 512)):
            rows = kept[start:stop]
            own = scales[:, rows].T[..., None]
            B = np.empty((len(rows), len(scales), self.width), scales.dtype)
            np.multiply(self._dense_rows(rows)[:, None], own, out=B[..., :d])
            B[..., d:] = own
            gram = add_gram(B.reshape(len(rows), width), gram)
        return gram

    def sketch(self, scales: Array, sketch: Sketch) -> Array:
        """S B, for the same B."""
        X, centre = self._to_sketch()
        parts = [
            sketch.apply(X, row, self.n_jobs, centre=centre, ones=self.intercept)
            for row in self._rounded(scales)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
