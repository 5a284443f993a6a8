"""Random features: drawn from a kernel's spectrum, and written or multiplied as an Operator."""

from .feature_map import FeatureMap
from .sampling import Sampler

__all__ = ["FeatureMap", "Sampler"]
