"""The kernels by name. Each draws the terms of its feature map."""

from collections.abc import Callable
from typing import TypeAlias

from .terms import Sampler, Term

Spectrum: TypeAlias = Callable[[Sampler, int, float], list[Term]]


def _rbf(sampler: Sampler, width: int, gamma: float) -> list[Term]:
    """exp(-gamma r^2) has the frequencies sqrt(2 gamma) g."""
    return [sampler.fourier_term(width, scale=2**0.5 * gamma**0.5)]


KERNELS: dict[str, Spectrum] = {"rbf": _rbf}
