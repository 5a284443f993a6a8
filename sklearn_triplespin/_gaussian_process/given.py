"""Learns the free parameters of a given kernel, and the one scale of wide data."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process import kernels

from .._utils.arrays import FLOAT64, as_dense, require_no_overflow
from .._utils.typing import Array, Data
from .likelihood import BestTheta, Search
from .nearest import NearestRows, coordinates
from .observations import Observations
from .parameters import LearntKernel
from .prior import Prior

# Up to so many rows the likelihood is the exact one, and "auto" conditions on them all.
EXACT_ROWS = 2000
# Beyond, it is that of so many blocks of so many rows, from a pool of at most so many entries.
_N_BLOCKS, _BLOCK_ROWS, _POOL_ENTRIES = 24, 256, 2**21
# So many of the blocks are of random rows, which show the long length scales.
_RANDOM_BLOCKS = 6
# The blocks for one scale, which need not resolve any detail.
_WIDE_BLOCKS, _WIDE_BLOCK_ROWS = 6, 512
# Its limits, over the typical distance; and those of its weight and of the noise.
_WIDE_LENGTHS, _WIDE_WEIGHTS, _WIDE_NOISE = (0.03, 30.0), (1e-4, 1e4), (1e-6, 10.0)
# The most entries of a block of sparse rows that is made dense.
_MOST_BLOCK_ENTRIES = 2**25
# With one length scale, these see the rows only through their inner products.
_ISOTROPIC = (
    *(kernels.Sum, kernels.Product, kernels.Exponentiation),
    *(kernels.ConstantKernel, kernels.WhiteKernel, kernels.DotProduct),
    *(kernels.RBF, kernels.Matern, kernels.RationalQuadratic),
)


def _narrowed(X: Data) -> Array:
    """Rows with the same inner products, and no more columns than there are rows."""
    values, vectors = np.linalg.eigh(require_no_overflow(as_dense(X @ X.T)))
    return vectors * np.sqrt(np.maximum(values, 0))


def _ignores_rotations(kernel: Any) -> bool:
    parts = [kernel, *(p for p in kernel.get_params().values() if isinstance(p, kernels.Kernel))]
    return all(type(p) in _ISOTROPIC and not getattr(p, "anisotropic", False) for p in parts)


def dense_block(block: Observations, kernel: Any) -> Observations:
    """Dense float64 rows among which the kernel has the same values."""
    X = block.X.astype(FLOAT64, copy=False)
    if sp.issparse(X) and X.shape[1] > X.shape[0] and _ignores_rotations(kernel):
        return block._replace(X=_narrowed(X))
    if sp.issparse(X) and X.shape[0] * X.shape[1] > _MOST_BLOCK_ENTRIES:
        raise ValueError(
            f"The gradient of this kernel needs dense rows, and X has {X.shape[1]} features. "
            "Give it one length scale, or use optimizer=None or kernel=None."
        )
    return block._replace(X=as_dense(X))


def _blocks(prior: Prior, pool: Observations, search: Search) -> list[Observations]:
    points, rng = coordinates(prior.inner.expression, prior.images(pool.X)), search.rng
    centres = points[rng.choice(pool.n_rows, _N_BLOCKS - _RANDOM_BLOCKS, replace=False)]
    nearest = NearestRows(points, _BLOCK_ROWS, _N_BLOCKS).find(centres, search.n_jobs)
    scattered = [pool.subsample(_BLOCK_ROWS, rng) for _ in range(_RANDOM_BLOCKS)]
    return [dense_block(block, prior.kernel) for block in [*map(pool.take, nearest), *scattered]]


def learn_given(kernel: Any, samples: Observations, is_sparse: bool, search: Search) -> BestTheta:
    """Its loss is that of the blocks, where there are any."""
    if samples.n_rows <= EXACT_ROWS:
        return search.maximise(kernel, [dense_block(samples, kernel)])
    n_features = samples.X.shape[1]
    pool = samples.subsample(max(_POOL_ENTRIES // n_features, EXACT_ROWS), search.rng)
    blocks = _blocks(Prior(kernel, (), n_features, is_sparse), pool, search)
    kernel = kernel.clone_with_theta(search.maximise(kernel, blocks).theta)
    # Other rows are the nearest under the length scales that were learnt.
    blocks = _blocks(Prior(kernel, (), n_features, is_sparse), pool, search)
    return search._replace(n_restarts=0).maximise(kernel, blocks)


def learn_one_scale(samples: Observations, search: Search) -> LearntKernel:
    """A Gaussian kernel, with each feature in units of its range."""
    X = samples.X
    lows, highs = (np.ravel(as_dense(ends)).astype(FLOAT64) for ends in (X.min(0), X.max(0)))
    varies = highs > lows
    ranges = np.where(varies, highs - lows, (highs - lows).max() or 1.0)
    scales = varies / ranges
    n_blocks = min(_WIDE_BLOCKS, -(-samples.n_rows // _WIDE_BLOCK_ROWS))
    blocks = [samples.subsample(_WIDE_BLOCK_ROWS, search.rng) for _ in range(n_blocks)]
    origin = None if sp.issparse(X) else lows
    blocks = [
        block._replace(X=_narrowed((block.X if origin is None else block.X - origin) * scales))
        for block in blocks
    ]
    distance = float(np.sqrt(2 * blocks[0].X.var(axis=0).sum())) or 1.0
    kernel = kernels.ConstantKernel(1.0, _WIDE_WEIGHTS) * kernels.RBF(
        distance, tuple(distance * limit for limit in _WIDE_LENGTHS)
    ) + kernels.WhiteKernel(0.3, _WIDE_NOISE)
    weight, length, noise = np.exp(search.maximise(kernel, blocks).theta).tolist()
    noise = max(noise, samples.scatter)
    importances = (varies | ~varies.any()) / (varies.sum() or len(varies))
    lengths = length * ranges
    smooth = kernels.RBF(lengths, (lengths.min(), lengths.max()))
    return LearntKernel((), [(weight, smooth)], 0.0, noise, importances)
