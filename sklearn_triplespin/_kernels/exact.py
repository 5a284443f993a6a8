"""The choice of how to compute an exact kernel, and what that costs."""

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._utils.typing import Data
from .expression import CosineSimilarity, Dot, PointwiseGaussian, Radial
from .gaussian import DenseGaussian, SparseGaussian, as_gaussian
from .pairs import Distance
from .parse import Kernel
from .tiles import ExactKernel

# Seconds charged for an entry by quadrature. It is slow and may fail to converge, so this is
# no measurement: it leaves the exact kernel to a few dozen rows.
_QUADRATURE_ENTRY = 1e-3


def _shared_columns(sample: Data) -> float:
    """The mean number of columns in which two different sparse rows both have an entry."""
    n, counts = sample.shape[0], np.bincount(sample.indices[: sample.indptr[-1]])
    return float(counts @ (counts - 1.0) / max(n * (n - 1), 1))


def exact_kernel(kernel: Kernel, sample: Data) -> ExactKernel:
    """The quickest way to compute it. ``sample`` shows the width and sparsity of the rows."""
    costs, n_features, expression = current_backend().costs, sample.shape[1], kernel.expression
    dense_cost = costs.generic_entry + n_features * costs.generic_feature
    sparse_cost = np.inf
    if sp.issparse(sample):
        sparse_cost = costs.generic_entry + _shared_columns(sample) * costs.sparse_scan_product

    if gaussian := as_gaussian(expression, n_features):
        if sparse_cost < costs.gaussian_entry + n_features * costs.gaussian_feature:
            return SparseGaussian(kernel, gaussian, sparse_cost)
        return DenseGaussian(kernel, gaussian, sample, dense_cost)
    nodes = list(expression.nodes())
    if any(isinstance(node, PointwiseGaussian) and callable(node.f) for node in nodes):
        return ExactKernel(kernel, _QUADRATURE_ENTRY)
    if kernel.name is None:  # kernel objects make the rows dense
        n_terms = len(kernel.spectrum) if kernel.has_features else 1
        return ExactKernel(kernel, n_terms * dense_cost)
    if not sp.issparse(sample):
        by_blas = any(isinstance(node, Dot | CosineSimilarity) for node in nodes)
        blas_cost = costs.generic_entry + 2 * n_features * costs.gram_flop
        return ExactKernel(kernel, blas_cost if by_blas else dense_cost)
    if isinstance(expression, Radial) and expression.metric is Distance.MANHATTAN:
        merged_entries = 2 * sample.nnz / sample.shape[0]
        sparse_cost = costs.generic_entry + merged_entries * costs.gather_entry
    return ExactKernel(kernel, sparse_cost)
