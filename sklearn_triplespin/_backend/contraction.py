"""Products of a few vectors with Z, the output of a pass on X, without storing Z.

The epilogue's ``out`` has Z's columns and a row for each vector. It has no offsets or gains.
``seconds`` is the time to make one row of Z. No result depends on the number of threads.
"""

from collections.abc import Iterator
from enum import IntEnum
from types import ModuleType
from typing import Any

import numpy as np

from .._utils.arrays import NotFiniteError, dense_rows, spans
from .._utils.typing import Array, Data, DType
from .epilogue import DensePass, Epilogue, Operand
from .threads import in_chunks

# The most entries of Z that NumPy holds at once.
_BATCH_ENTRIES = 2**20
# The most entries and rows of X that are made dense and contiguous at once.
_INPUT_ENTRIES, _INPUT_ROWS = 2**22, 4096
# The matrix rows of a tile: the fewest for blocks, and the most for panels.
_BLOCK_RUN, _PANEL_RUN = 1024, 512
# The panels of a tile stay in the L2 cache while all rows of X pass over them.
_PANEL_RUN_BYTES = 2**18
# The rows of X in a tile, which then fits the L2 cache. They fill strips and tile products.
_TILE_ROWS, _FEWEST_TILE_ROWS = 48, 4
# Fewer go into a tile where its blocks are so long that it would take more entries than this.
_TILE_ENTRIES = 2**17


class Kind(IntEnum):
    """Numbered as in ``src/transform_bindings.cpp``."""

    HADAMARD = 0
    TOEPLITZ = 1
    DENSE = 2
    KERNEL = 3


def block_operand(kind: Kind, arguments: tuple[Any, ...], block_rows: int) -> Operand:
    return Operand((kind, *arguments), -(-_BLOCK_RUN // block_rows) * block_rows)


def panel_operand(kind: Kind, panels: Array, *arguments: Any) -> Operand:
    width = panels.shape[2]
    count = min(_PANEL_RUN_BYTES // panels[0].nbytes, _PANEL_RUN // width)
    return Operand((kind, panels, *arguments), max(count, 1) * width)


def _arguments(operand: Operand, epilogue: Epilogue) -> tuple[Any, ...]:
    """What both native contractions take after X."""
    fitting = _TILE_ENTRIES // (2 * min(operand.run, epilogue.size))
    return *operand, min(max(fitting, _FEWEST_TILE_ROWS), _TILE_ROWS), epilogue


def _inputs(X: Data, start: int, stop: int, dtype: DType) -> Iterator[tuple[slice, Array]]:
    """Batches of these rows, dense and in C order."""
    for low, high in spans(start, stop, min(max(_INPUT_ENTRIES // X.shape[1], 1), _INPUT_ROWS)):
        yield slice(low, high), np.ascontiguousarray(dense_rows(X, low, high, dtype))


def _readouts(dense_pass: DensePass, X: Data, epilogue: Epilogue) -> Iterator[tuple[slice, Array]]:
    """Batches of Z, with zeros in the columns of other matrix rows."""
    width, dtype = epilogue.out.shape[1], epilogue.out.dtype
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // max(width, X.shape[1]), 1)):
        Z = np.zeros((stop - start, width), dtype)
        for low, high in spans(start, stop, dense_pass.batch or len(Z)):
            own = epilogue._replace(out=Z[low - start : high - start])
            if not dense_pass.run(dense_rows(X, low, high, dtype), own):
                raise NotFiniteError
        yield slice(start, stop), Z


class NumpyContraction:
    def add_times(
        self,
        dense_pass: DensePass,
        X: Data,
        epilogue: Epilogue,
        out: Array,
        seconds: float,
        n_jobs: int | None,
    ) -> None:
        """``out += epilogue.out @ Z.T``"""
        for rows, Z in _readouts(dense_pass, X, epilogue):
            out[:, rows] += epilogue.out @ Z.T

    def add_adjoint(
        self,
        dense_pass: DensePass,
        X: Data,
        epilogue: Epilogue,
        R: Array,
        seconds: float,
        n_jobs: int | None,
    ) -> None:
        """``epilogue.out += R @ Z``"""
        for rows, Z in _readouts(dense_pass, X, epilogue):
            epilogue.out[...] += R[:, rows] @ Z


class NativeContraction(NumpyContraction):
    routines: ModuleType
    isa: str

    def add_times(
        self,
        dense_pass: DensePass,
        X: Data,
        epilogue: Epilogue,
        out: Array,
        seconds: float,
        n_jobs: int | None,
    ) -> None:
        if not dense_pass.operand:
            return super().add_times(dense_pass, X, epilogue, out, seconds, n_jobs)
        arguments = _arguments(dense_pass.operand, epilogue)

        def work(start: int, stop: int) -> None:
            for rows, batch in _inputs(X, start, stop, out.dtype):
                if not self.routines.contract_times(self.isa, out[:, rows], batch, *arguments):
                    raise NotFiniteError

        return in_chunks(work, X.shape[0], seconds, n_jobs, multiple=_TILE_ROWS)

    def add_adjoint(
        self,
        dense_pass: DensePass,
        X: Data,
        epilogue: Epilogue,
        R: Array,
        seconds: float,
        n_jobs: int | None,
    ) -> None:
        if not dense_pass.operand:
            return super().add_adjoint(dense_pass, X, epilogue, R, seconds, n_jobs)
        arguments = _arguments(dense_pass.operand, epilogue)
        n_runs = -(-epilogue.size // dense_pass.operand.run)

        def work(start: int, stop: int) -> None:
            if not self.routines.contract_adjoint(
                self.isa, R[:, rows], start, stop, batch, *arguments
            ):
                raise NotFiniteError

        for rows, batch in _inputs(X, 0, X.shape[0], R.dtype):  # noqa: B007
            in_chunks(work, n_runs, len(batch) * seconds / n_runs, n_jobs)
        return None
