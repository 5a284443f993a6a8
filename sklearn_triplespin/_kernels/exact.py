"""The choice of how to compute an exact kernel, and what that costs."""

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._features import ResolvedKernel
from .._features.catalogue import NAMED, decompose
from .._features.components import Component
from .._utils.typing import Data
from .gaussian import DenseGaussian, Gaussian, SparseGaussian
from .parse import Kernel
from .tiles import ExactKernel

# Seconds charged for an entry by quadrature. It is slow and may fail to converge, so this is
# no measurement: it leaves the exact kernel to a few dozen rows.
_QUADRATURE_ENTRY = 1e-3


def _components(kernel: Kernel, n_features: int) -> list[Component]:
    """Empty if the kernel is no sum of them."""
    if not isinstance(kernel, ResolvedKernel):
        return []
    named = isinstance(kernel.kernel, str)
    function = NAMED[kernel.kernel].make(kernel.gamma) if named else kernel.kernel
    try:
        return decompose(function, n_features)
    except ValueError:
        return []


def _is_gaussian(component: Component) -> bool:
    normal = all(
        part.radius is None and not part.cauchy and part.periodic_length is None
        for part in component.frequencies
    )
    return normal and component.is_shift_invariant and component.mean is None


def _gaussian(component: Component, n_features: int) -> Gaussian:
    """Gaussian frequencies of variance s^2 give exp(-s^2 (x - y)^2 / 2)."""
    deviations = np.zeros(n_features)
    for part in component.frequencies:
        deviations = np.hypot(deviations, part.scales)
    return Gaussian(deviations / np.sqrt(np.log(2)), component.weight * component.normalisation)


def _shared_columns(sample: Data) -> float:
    """The mean number of columns in which two different sparse rows both have an entry."""
    n, counts = sample.shape[0], np.bincount(sample.indices[: sample.indptr[-1]])
    return float(counts @ (counts - 1.0) / max(n * (n - 1), 1))


def exact_kernel(kernel: Kernel, sample: Data) -> ExactKernel:
    """The quickest way to compute it. ``sample`` shows the width and sparsity of the rows."""
    costs, n_features = current_backend().costs, sample.shape[1]
    components = _components(kernel, n_features)
    dense_cost = costs.generic_entry + n_features * costs.generic_feature
    sparse_cost = np.inf
    if sp.issparse(sample):
        sparse_cost = costs.generic_entry + _shared_columns(sample) * costs.sparse_scan_product

    if len(components) == 1 and _is_gaussian(components[0]):
        gaussian = _gaussian(components[0], n_features)
        if sparse_cost < costs.gaussian_entry + n_features * costs.gaussian_feature:
            return SparseGaussian(kernel, gaussian, sparse_cost)
        return DenseGaussian(kernel, gaussian, sample, dense_cost)
    if any(callable(component.f) for component in components):
        return ExactKernel(kernel, _QUADRATURE_ENTRY)
    if not isinstance(kernel.kernel, str):  # kernel objects make the rows dense
        return ExactKernel(kernel, max(len(components), 1) * dense_cost)
    if kernel.kernel == "laplacian" and sp.issparse(sample):  # merges the entries of both rows
        sparse_cost = costs.generic_entry + 2 * sample.nnz / sample.shape[0] * costs.gather_entry
    if not components and kernel.kernel != "chi2":  # functions of a dot product, by BLAS
        dense_cost = costs.generic_entry + 2 * n_features * costs.gram_flop
    return ExactKernel(kernel, sparse_cost if sp.issparse(sample) else dense_cost)
