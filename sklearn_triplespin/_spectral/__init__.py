"""From a kernel to the random frequencies and nonlinearities that approximate it."""

from . import named  # noqa: F401  (registers its kernels)
from .catalogue import NAMED, components_of, decompose, per_feature, unsupported
from .components import Component, Frequencies
from .sampling import Sampler
from .scale import Moments
from .terms import Term

__all__ = [
    "NAMED",
    "Component",
    "Frequencies",
    "Moments",
    "Sampler",
    "Term",
    "components_of",
    "decompose",
    "per_feature",
    "unsupported",
]
