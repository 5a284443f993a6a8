"""Many columns of a wide Hadamard block from one transform.

Write an index as (high, low), with ``low`` below a power of two p that holds the kept
rows. Then H = H_high (x) H_low, and those rows of H ignore ``high``. With W the diagonal
beside D3 and both diagonals laid out as n / p x p, entry (i, j) of H W H D2 H is entry
(j_high, i) of

    H vec((H_high W) * ((D2 * H_low[j_low]) H_low)).

So one transform gives every p-th column, each contiguous, which is how sparse rows read them.
"""

import numpy as np

from .._utils.arrays import aligned, batch_rows, spans
from .._utils.threads import in_chunks
from .._utils.typing import Array
from .blocks import Blocks
from .families import Hadamard
from .matrix import block_size

# In smaller blocks, the Python around each transform takes longer than the transform.
_SMALLEST_BLOCK = 2**13


def suits(blocks: Blocks) -> bool:
    """Whether this is quicker than building the rows, which takes three transforms each."""
    rows = min(blocks.m, blocks.matrix.n_rows)
    return (
        isinstance(blocks.family, Hadamard)
        and blocks.n >= _SMALLEST_BLOCK
        and block_size(rows) <= 3 * rows
    )


def count_transforms(blocks: Blocks, n_columns: int) -> int:
    """At most, for so many columns."""
    period = block_size(min(blocks.m, blocks.matrix.n_rows))
    return len(blocks.matrix.signs) * min(period, n_columns)


def fill_columns(blocks: Blocks, features: Array | None, out: Array, n_jobs: int | None) -> None:
    """Write the columns of these features, or of all, into the rows of ``out``."""
    for block, (first, stop) in enumerate(spans(0, blocks.matrix.n_rows, blocks.m)):
        _fill_block(blocks, block, features, out[:, first:stop], n_jobs)


def _signs(bits: Array) -> Array:
    return 1 - 2 * np.unpackbits(bits, bitorder="little").view(np.int8)


def _high_spectrum(blocks: Blocks, block: int, period: int) -> Array:
    """H_high W / n, as H_low H W / (n p)."""
    matrix, n = blocks.matrix, blocks.n
    W = np.full((1, 1, n), 1 / (n * period))
    weights = blocks.family.prepare(matrix.gaussians[block, None], n, matrix.ripple, W.dtype)
    Hadamard.weigh(W, weights)
    blocks.backend.hadamard(W, matrix.signs[block, None, 2])
    blocks.backend.hadamard(W.reshape(-1, 1, period), None)
    return W.reshape(-1, period).astype(blocks.dtype, copy=False)


def _fill_block(
    blocks: Blocks, block: int, features: Array | None, out: Array, n_jobs: int | None
) -> None:
    backend, dtype, signs = blocks.backend, blocks.dtype, blocks.matrix.signs[block]
    n_rows = out.shape[1]
    period = block_size(n_rows)
    spectrum = _high_spectrum(blocks, block, period)
    d1, d2 = _signs(signs[0]).astype(dtype), signs[1].reshape(-1, period // 8)
    if features is None:
        lows = np.arange(period)
    else:
        order = np.argsort(features % period, kind="stable")
        lows, starts = np.unique(features[order] % period, return_index=True)
        places = np.split(order, starts[1:])

    def work(start: int, stop: int) -> None:
        A = aligned(spectrum.shape, dtype)
        for i in range(start, stop):
            unit = np.zeros((1, 1, period), dtype)
            unit[..., lows[i]] = 1
            backend.hadamard(unit, None)
            for low, high in spans(0, len(A), batch_rows(unit.nbytes)):
                part = A[low:high]
                part[...] = unit[0]
                backend.hadamard(part[None], d2[low:high])
                part *= spectrum[low:high]
            backend.hadamard(A.reshape(1, 1, -1), None)
            if features is None:
                every = slice(lows[i], len(out), period)
                np.multiply(A[: len(out[every]), :n_rows], d1[every, None], out=out[every])
            else:
                wanted = features[places[i]]
                out[places[i]] = A[wanted // period, :n_rows] * d1[wanted, None]

    seconds = spectrum.nbytes * blocks.family.cost(backend, blocks.n, False)
    in_chunks(work, len(lows), seconds, n_jobs)
