"""From a kernel to the random frequencies and nonlinearity that approximate it."""

from .scale import scale_gamma
from .spectra import KERNELS
from .terms import Sampler, Term

__all__ = ["KERNELS", "Sampler", "Term", "scale_gamma"]
