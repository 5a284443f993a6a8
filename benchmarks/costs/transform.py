"""The costs of products with a structured matrix, measured on the current back end."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from sklearn_triplespin._backend import Activation, OutputMap
from sklearn_triplespin._structured import Projector, StructuredMatrix, activate

from ..measure import best_times

FLOAT = np.dtype(np.float32)


def seconds(function, *arguments) -> float:
    return best_times(partial(function, *arguments), rounds=2)[0]


def projector(structure: str, n_rows: int, n_features: int) -> Projector:
    matrix = StructuredMatrix.draw(structure, n_rows, n_features, None, np.random.RandomState(0))
    return Projector(matrix, FLOAT)


def row_seconds(projector: Projector, X) -> float:
    """For each row of X, by the transforms if there are any."""
    epilogue = projector.output_map.epilogue(np.empty((X.shape[0], projector.matrix.n_rows), FLOAT))
    return seconds(projector.routes[0].forward, X, epilogue, 1) / X.shape[0]


def measure() -> dict[str, float]:
    """A value for each field of TransformCosts."""
    n, rng = 4096, np.random.default_rng(0)
    X = rng.random((64, n), FLOAT)
    narrow, out = X.reshape(-1, 64), np.empty((len(X), 2 * n), FLOAT)
    staged_bytes = n * FLOAT.itemsize * (math.log2(n) + 5)

    hadamard = projector("hadamard", n, n)
    block = row_seconds(hadamard, X)
    butterfly = block / (3 * staged_bytes)
    small_block = row_seconds(projector("hadamard", 64, 64), narrow)
    unfused = seconds(hadamard.routes[0].adjoint, X, np.ones(n, FLOAT), np.zeros_like(X), 1)

    dense = projector("gaussian", 256, n)
    tile_bytes = 256 * FLOAT.itemsize
    words = sp.random(2000, n, 0.02, "csr", FLOAT, rng)
    dense.prepare(words, 1)
    sparse = seconds(dense.forward, words, np.empty((2000, 256), FLOAT), 1)

    def first_tile() -> None:
        tiny = Projector(small.matrix, FLOAT)
        tiny.routes[-1].forward(narrow[:2], tiny.output_map.epilogue(np.empty((2, 1), FLOAT)), 1)

    small, large = projector("hadamard", 1, 64), np.ones(2**22, FLOAT)
    return {
        "butterfly_byte": butterfly,
        "convolution_byte": row_seconds(projector("toeplitz", n, n), X) / staged_bytes - butterfly,
        "product_byte": row_seconds(dense, X) / (n * tile_bytes),
        "csr_product_byte": sparse / (words.nnz * tile_bytes),
        "activation_byte": seconds(activate, X, OutputMap(1.0, Activation.FOURIER), out) / X.nbytes,
        "copy_byte": seconds(large.copy) / large.nbytes,
        "block_setup": max(small_block - 3 * 64 * FLOAT.itemsize * (6 + 5) * butterfly, 0),
        "tile_setup": seconds(first_tile),
        "pruned_ratio": row_seconds(projector("hadamard", n // 16, n), X) / block,
        "unfused_ratio": unfused / len(X) / block,
    }
