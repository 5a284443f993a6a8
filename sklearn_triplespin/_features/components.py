"""A kernel as a weighted sum of pointwise nonlinear Gaussian kernels."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Activation
from .._utils.typing import Array


class Frequencies(NamedTuple):
    """The random vector ``radius * scales * g``, for a standard Gaussian g."""

    scales: Array | float = 1.0
    # Draws so many independent radii. None stands for 1.
    radius: Callable[[np.random.RandomState, int], Array] | None = None
    # Whether g has Cauchy entries instead, which no structured matrix gives.
    cauchy: bool = False
    # If given, g is instead a random integer: a harmonic of the periodic kernel of one
    # feature that has this length scale.
    periodic_length: float | None = None


class Component(NamedTuple):
    """One summand of a kernel: ``weight * normalisation * E f(w.x) f(w.y)``, for the random
    frequency w = ``mean`` + the sum of the ``frequencies``.

    The Fourier f is a cosine and a sine, which gives ``E cos(w.(x - y))``. An ``envelope``
    e modulates their amplitude: it multiplies f by ``2 cos(e.x)``.
    """

    frequencies: tuple[Frequencies, ...] = ()
    f: Activation | Callable[[Array], Array] = Activation.FOURIER
    weight: float = 1.0
    mean: Array | None = None
    envelope: Array | None = None
    # Unlike the weight, this has no say in the component's share of the width.
    normalisation: float = 1.0

    @property
    def is_shift_invariant(self) -> bool:
        return self.f is Activation.FOURIER and self.envelope is None

    @property
    def is_constant(self) -> bool:
        return self.is_shift_invariant and not self.frequencies and self.mean is None

    @property
    def bandwidth(self) -> float:
        """Roughly the spread of a Fourier component's frequencies; 0 for other kinds."""
        if self.f is not Activation.FOURIER:
            return 0.0
        spreads = (float(np.mean(p.scales)) / (p.periodic_length or 1) for p in self.frequencies)
        return math.hypot(*spreads)

    def times(self, other: "Component") -> list["Component"] | None:
        """The product of two kernels, if it is a sum of components."""
        weight = self.weight * other.weight
        if self.is_constant or other.is_constant:
            return [(other if self.is_constant else self)._replace(weight=weight)]
        if not (self.is_shift_invariant and other.is_shift_invariant):
            return None
        # The frequencies add, and cos a cos b = (cos(a + b) + cos(a - b)) / 2.
        means = [self.mean if other.mean is None else other.mean]
        if self.mean is not None and other.mean is not None:
            means = [self.mean + other.mean, self.mean - other.mean]
        both = self.frequencies + other.frequencies
        return [Component(both, weight=weight / len(means), mean=mean) for mean in means]
