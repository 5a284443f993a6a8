"""From a kernel to the random frequencies and nonlinearities that approximate it."""

from . import named, powers  # noqa: F401  (register their kernels)
from .catalogue import NAMED, components_of, decompose, per_feature, unsupported
from .components import Component, Frequencies
from .sampling import Sampler
from .scale import Moments, absolute_deviation
from .terms import Term

__all__ = [
    "NAMED",
    "Component",
    "Frequencies",
    "Moments",
    "Sampler",
    "Term",
    "absolute_deviation",
    "components_of",
    "decompose",
    "per_feature",
    "unsupported",
]
