"""Many columns of a wide Hadamard block from one transform.

Write an index as (high, low), with ``low`` below a power of two p that holds the kept
rows. Then H = H_high (x) H_low, and those rows of H ignore ``high``. With W the diagonal
beside D3 and both diagonals laid out as n / p x p, entry (i, j) of H W H D2 H is entry
(j_high, i) of

    H vec((H_high W) * ((D2 * H_low[j_low]) H_low)).

So one transform gives every p-th column, each contiguous, which is how sparse rows read them.
"""

import numpy as np

from .._backend.threads import in_chunks
from .._utils.arrays import FLOAT64, aligned, batch_rows, spans
from .._utils.typing import Array
from .blocks import Blocks, Features
from .families import weigh
from .matrix import block_size

# In smaller blocks, the Python around each transform takes longer than the transform.
_SMALLEST_BLOCK = 2**13


def suits(blocks: Blocks) -> bool:
    """Whether this is quicker than building the rows, which takes three transforms each."""
    rows, large = min(blocks.m, blocks.matrix.n_rows), blocks.n >= _SMALLEST_BLOCK
    return blocks.family.three_hadamards and large and block_size(rows) <= 3 * rows


def cost(blocks: Blocks, n_columns: int) -> float:
    """Seconds, at most, for the transforms behind so many columns."""
    count = blocks.count * min(block_size(min(blocks.m, blocks.matrix.n_rows)), n_columns)
    return count * blocks.block_cost * blocks.backend.costs.unfused_ratio


def fill_columns(blocks: Blocks, features: Features, out: Array, n_jobs: int | None) -> None:
    """Write the columns of these features into the rows of ``out``."""
    for first, stop in spans(0, blocks.matrix.n_rows, blocks.m):
        _fill_block(blocks.part(first, stop), features, out[:, first:stop], n_jobs)


def _high_spectrum(block: Blocks, period: int) -> Array:
    """H_high W / n, as H_low H W / (n p)."""
    W = np.full((1, 1, block.n), 1 / (block.n * period))
    weigh(W, block.family.prepare(block.matrix, FLOAT64))
    block.backend.hadamard(W, block.matrix.signs[:, 2])
    block.backend.hadamard(W.reshape(-1, 1, period), None)
    return W.reshape(-1, period).astype(block.dtype, copy=False)


def _fill_block(block: Blocks, features: Features, out: Array, n_jobs: int | None) -> None:
    backend, dtype, signs, n_rows = block.backend, block.dtype, block.matrix.signs[0], out.shape[1]
    period = block_size(n_rows)
    spectrum = _high_spectrum(block, period)
    d1 = 1 - 2 * np.unpackbits(signs[0], bitorder="little").astype(dtype)
    d2 = signs[1].reshape(-1, period // 8)
    if isinstance(features, slice):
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
            if isinstance(features, slice):
                every = slice(lows[i], len(out), period)
                np.multiply(A[: len(out[every]), :n_rows], d1[every, None], out=out[every])
            else:
                wanted = features[places[i]]
                out[places[i]] = A[wanted // period, :n_rows] * d1[wanted, None]

    in_chunks(work, len(lows), block.block_cost, n_jobs)
