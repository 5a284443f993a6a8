"""A kernel's spectrum: a weighted sum of pointwise nonlinear Gaussian kernels.

Random features estimate each of these components by drawing its frequencies.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Activation
from .._utils.typing import Array
from .maps import Chain, LinearMap, RowMap

_MAX_COMPONENTS = 4096


class NoSpectrumError(ValueError):
    """The kernel has no random features. The message is a clause that says why."""


class Frequencies(NamedTuple):
    """The random vector ``radius * scales * g``, for a standard Gaussian g."""

    scales: Array | float = 1.0
    # Draws so many independent radii. None stands for 1.
    radius: Callable[[np.random.RandomState, int], Array] | None = None
    # Whether g has Cauchy entries instead, which no structured matrix gives.
    cauchy: bool = False
    # If given, g is instead a harmonic of a periodic kernel of one feature. This draws so many
    # of those integers, and their weights.
    harmonics: Callable[[np.random.RandomState, int], tuple[Array, Array]] | None = None
    # About 1 over the deviation of g.
    smoothness: float = 1.0
    # The vector multiplies the rows' images under these.
    maps: Chain = ()


def _either_sign(rng: np.random.RandomState, count: int) -> tuple[Array, Array]:
    """The harmonics of a cosine."""
    return rng.choice([-1, 1], count), np.ones(count)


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
    # The mean and the envelope multiply the rows' images under these.
    maps: Chain = ()

    def after(self, row_map: RowMap) -> "Component":
        """The same kernel between mapped rows."""
        parts = tuple(part._replace(maps=(row_map, *part.maps)) for part in self.frequencies)
        has_vector = self.mean is not None or self.envelope is not None
        return self._replace(frequencies=parts, maps=(row_map, *self.maps) if has_vector else ())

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
        spreads = (float(np.mean(p.scales)) / p.smoothness for p in self.frequencies)
        return math.hypot(*spreads)

    def times(self, other: "Component") -> list["Component"]:
        """The product of two kernels."""
        weight = self.weight * other.weight
        if self.is_constant or other.is_constant:
            return [(other if self.is_constant else self)._replace(weight=weight)]
        if not (self.is_shift_invariant and other.is_shift_invariant):
            raise NoSpectrumError("a factor is not shift-invariant")
        # The frequencies add, and cos a cos b = (cos(a + b) + cos(a - b)) / 2.
        both, owner = self.frequencies + other.frequencies, other if self.mean is None else self
        means = [owner.mean]
        if self.mean is not None and other.mean is not None:
            if self.maps == other.maps:
                means = [self.mean + other.mean, self.mean - other.mean]
            else:  # they cannot be added, so one becomes a periodic kernel along its direction
                owner, rest = (self, other) if other.maps else (other, self)
                means, direction = [owner.mean], np.full((1, rest.maps[-1].width), rest.mean)
                along = (*rest.maps, LinearMap(direction))
                both += (Frequencies(harmonics=_either_sign, maps=along),)
        share = weight / len(means)
        return [Component(both, weight=share, mean=mean, maps=owner.maps) for mean in means]


def multiply(lefts: list[Component], rights: list[Component]) -> list[Component]:
    """The product of two sums."""
    if len(lefts) * len(rights) > _MAX_COMPONENTS:
        raise NoSpectrumError(f"it expands to more than {_MAX_COMPONENTS} terms")
    return [product for left in lefts for right in rights for product in left.times(right)]


def collect(components: list[Component]) -> list[Component]:
    """Adds up like terms, so that (a + b)^n has n + 1 of them and not 2^n."""
    found: dict[tuple[Any, ...], Component] = {}
    for component in components:
        mean = () if component.mean is None else component.mean
        # A mean and its negative give one kernel.
        unsigned = max(tuple(mean), tuple(np.negative(mean)))
        key = (*sorted(map(id, component.frequencies)), unsigned, component.maps)
        earlier = found[key].weight if key in found else 0
        found[key] = component._replace(weight=earlier + component.weight)
    return list(found.values())


def check_weights(components: list[Component]) -> list[Component]:
    for component in components:
        if not 0 <= component.weight < np.inf:
            raise NoSpectrumError(f"it has the negative or not finite weight {component.weight}")
    return components
