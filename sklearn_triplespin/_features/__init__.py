"""From a kernel to the random frequencies and nonlinearities that approximate it.

``resolve_kernel`` gives a ``ResolvedKernel``, which computes the exact Gram matrix and
draws a ``FeatureMap``. To add a kernel, see catalogue.py.
"""

from . import named, powers  # noqa: F401  (register their kernels)
from .feature_map import FeatureMap
from .resolved import ResolvedKernel, resolve_kernel
from .sampling import Sampler

__all__ = ["FeatureMap", "ResolvedKernel", "Sampler", "resolve_kernel"]
