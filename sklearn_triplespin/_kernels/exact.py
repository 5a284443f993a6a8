"""The choice of how to compute an exact kernel, and what that costs."""

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._backend.costs import Costs
from .._utils.typing import Data
from .expression import (
    Constant,
    CosineSimilarity,
    Dot,
    Expression,
    Mapped,
    Noise,
    PointwiseGaussian,
    Radial,
)
from .fused import COST_ROWS, FusedKernel
from .gaussian import SparseGaussian, as_gaussian
from .mapped import MappedKernel
from .pairs import Distance
from .parse import Kernel
from .profiles import Matern
from .sparse_products import SparseProducts
from .tiles import ExactKernel
from .translate import translate

# Fused tiles keep the centres dense. Sparse ones may grow so only if they have at most so many
# features, or at least this share of entries.
_NARROW, _LEAST_DENSITY = 512, 1 / 16
# Seconds charged for an entry by quadrature. It is slow and may fail to converge, so this is
# no measurement: it leaves the exact kernel to a few dozen rows.
_QUADRATURE_ENTRY = 1e-3


def _shared_columns(sample: Data) -> float:
    """The mean number of columns in which two different sparse rows both have an entry."""
    n, counts = sample.shape[0], np.bincount(sample.indices[: sample.indptr[-1]])
    return float(counts @ (counts - 1.0) / max(n * (n - 1), 1))


def _sparse_cost(kernel: Kernel, sample: Data, costs: Costs) -> float:
    """Of an entry from the sparse rows as they are."""
    expression = kernel.expression
    if isinstance(expression, Radial) and expression.metric is Distance.MANHATTAN:
        merged_entries = 2 * sample.nnz / sample.shape[0]
        return costs.generic_entry + merged_entries * costs.gather_entry
    return costs.generic_entry + _shared_columns(sample) * costs.sparse_scan_product


def _dense_cost(expression: Expression, n_features: int, costs: Costs) -> float:
    """Of an entry from the expression's own values, on dense rows."""
    total = 0.0
    for node in expression.nodes():
        if isinstance(node, Mapped):
            total += _dense_cost(node.inner, node.map.width, costs)
        elif isinstance(node, PointwiseGaussian) and callable(node.f):
            total += _QUADRATURE_ENTRY
        elif isinstance(node, Dot | CosineSimilarity):
            total += costs.generic_entry / 2 + 2 * n_features * costs.gram_flop
        elif isinstance(node, PointwiseGaussian):
            total += 2 * costs.generic_entry + 2 * n_features * costs.gram_flop
        elif not (node.children() or isinstance(node, Constant | Noise)):
            total += costs.generic_entry + n_features * costs.generic_feature
        if isinstance(node, Radial) and isinstance(node.profile, Matern):
            total += 0 if node.profile.nu % 1 == 0.5 else costs.bessel_entry
    return max(total, costs.generic_entry / 2)


def _may_be_dense(sample: Data) -> bool:
    n_rows, n_features = sample.shape
    return bool(n_features <= _NARROW or sample.nnz >= _LEAST_DENSITY * n_rows * n_features)


def exact_kernel(kernel: Kernel, sample: Data) -> ExactKernel:
    """The quickest way to compute it. ``sample`` shows the width and sparsity of the rows."""
    if split := kernel.split():
        row_map, inner = split
        images = row_map.image(sample[:: -(-sample.shape[0] // COST_ROWS)])
        return MappedKernel(kernel, row_map, exact_kernel(inner, images))
    costs, n_features, expression = current_backend().costs, sample.shape[1], kernel.expression
    is_sparse = sp.issparse(sample)
    if is_sparse and (gaussian := as_gaussian(expression, n_features)):
        generic: ExactKernel = SparseGaussian(kernel, gaussian, _sparse_cost(kernel, sample, costs))
    elif is_sparse and kernel.name in ("linear", "cosine"):
        generic = SparseProducts(kernel, _sparse_cost(kernel, sample, costs))
    elif is_sparse and kernel.name and kernel.takes_sparse:
        generic = ExactKernel(kernel, _sparse_cost(kernel, sample, costs))
    else:
        generic = ExactKernel(kernel, _dense_cost(expression, n_features, costs))
    if is_sparse and (kernel.name == "chi2" or not _may_be_dense(sample)):
        return generic
    if not (translation := translate(expression, n_features)):
        return generic
    fused = FusedKernel(kernel, translation, sample)
    return generic if is_sparse and generic.entry_cost < fused.entry_cost else fused
