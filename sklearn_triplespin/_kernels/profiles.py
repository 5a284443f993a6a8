"""The profiles of radial kernels, and the names that they go by.

A new radial kernel is a Profile and an entry in RADIAL_NAMES. It then has random features, exact
values and an ONNX graph, which the tests check against one another.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._utils.typing import Array
from .pairs import Distance, Values
from .spectrum import Frequencies, NoSpectrumError

# The highest degree at which a Matern profile is computed as a polynomial times an exponential.
_MAX_MATERN_DEGREE = 100
# Any shorter, and a periodic kernel's harmonics outgrow the integers that float32 holds.
_SHORTEST_PERIODIC_LENGTH = 1e-6
# Below this length scale its coefficients are a Gaussian's, to 1e-6, and too many to list.
_GAUSSIAN_BELOW = 1e-3
# Its series is cut where coefficients fall below this. They sum to 1.
_SMALLEST_COEFFICIENT = 1e-15


class Profile(ABC):
    """A kernel as a function of the distance r between two rows, which is 1 at r = 0."""

    # Whether the function's argument is r^2, and not r. Squares can come from one matrix product,
    # but their rounding does not suit a profile with a cusp at 0.
    takes_squares: ClassVar[bool] = True
    # Whether every positive power is positive definite too.
    has_every_power: ClassVar[bool] = False

    @abstractmethod
    def value(self, argument: Values, /) -> Values:
        """It also builds the ONNX graph, if its functions are listed in ``_onnx/pairs.py``."""

    @abstractmethod
    def derivative(self, argument: Array, /) -> Array:
        """By its argument."""

    def radii(self, rng: np.random.RandomState, size: int) -> Array:
        """Draws of the number s for which the profile is E exp(-s^2 r^2 / 2).

        Without them, the kernel has exact values and no random features.
        """
        raise NotImplementedError

    def frequencies(self, scales: Array | float) -> Frequencies:
        """The spectrum, where r is the Euclidean distance between the rows times ``scales``."""
        if type(self).radii is Profile.radii:
            raise NoSpectrumError("its spectrum is not known")
        return Frequencies(scales, self.radii)

    def power(self, exponent: float) -> "tuple[Profile, float] | None":
        """A profile and a factor on r that give this positive power, if there are any."""
        return None

    def flaw(self, n_features: int) -> str | None:
        """Why it is not positive definite, if it is not."""
        return None


@dataclass(frozen=True)
class Gaussian(Profile):
    has_every_power = True

    def value(self, squares: Values) -> Values:
        return np.exp(-0.5 * squares)

    def derivative(self, squares: Array) -> Array:
        return -0.5 * self.value(squares)

    def frequencies(self, scales: Array | float) -> Frequencies:
        return Frequencies(scales)

    def power(self, exponent: float) -> tuple[Profile, float]:
        return self, exponent**0.5


@dataclass(frozen=True)
class Exponential(Profile):
    """Matern's profile for nu = 1/2, which has a cusp."""

    takes_squares = False
    has_every_power = True

    def value(self, distances: Values) -> Values:
        return np.exp(-distances)

    def derivative(self, distances: Array) -> Array:
        return -self.value(distances)

    def radii(self, rng: np.random.RandomState, size: int) -> Array:
        return Matern(0.5).radii(rng, size)

    def power(self, exponent: float) -> tuple[Profile, float]:
        return self, exponent


def _bessel_power(order: float, z: Values) -> Values:
    """z^order K_order(z). As in scikit-learn, a tiny number stands for z = 0."""
    z = np.maximum(z, np.finfo(float).eps)
    return z**order * special.kv(order, z)


def _matern(nu: float, z: Values) -> Values:
    """Matern's function, for z = sqrt(2 nu) r."""
    degree = int(nu)
    if nu != degree + 0.5 or degree > _MAX_MATERN_DEGREE:
        return 2 ** (1 - nu) / special.gamma(nu) * _bessel_power(nu, z)
    terms = [2**i * math.comb(degree, i) / math.perm(2 * degree, i) for i in range(degree + 1)]
    polynomial = terms.pop()
    while terms:  # Horner's rule
        polynomial = polynomial * z + terms.pop()
    return polynomial * np.exp(-z)


@dataclass(frozen=True)
class Matern(Profile):
    nu: float
    has_every_power = True

    def value(self, squares: Values) -> Values:
        return _matern(self.nu, np.sqrt(2 * self.nu * squares))

    def derivative(self, squares: Array) -> Array:
        nu, z = self.nu, np.sqrt(2 * self.nu * squares)
        if nu > 1:
            return -nu / (2 * nu - 2) * _matern(nu - 1, z)
        return -nu * 2 ** (1 - nu) / special.gamma(nu) * _bessel_power(nu - 1, z)

    def radii(self, rng: np.random.RandomState, size: int) -> Array:
        """They turn Gaussian vectors into Student's t, with 2 nu degrees of freedom."""
        return np.sqrt(2 * self.nu / np.maximum(rng.chisquare(2 * self.nu, size), 1e-200))


@dataclass(frozen=True)
class RationalQuadratic(Profile):
    alpha: float
    has_every_power = True

    def value(self, squares: Values) -> Values:
        return (1 + squares / (2 * self.alpha)) ** -self.alpha

    def derivative(self, squares: Array) -> Array:
        return -0.5 * (1 + squares / (2 * self.alpha)) ** (-self.alpha - 1)

    def radii(self, rng: np.random.RandomState, size: int) -> Array:
        return np.sqrt(rng.gamma(self.alpha, 1 / self.alpha, size))

    def power(self, exponent: float) -> tuple[Profile, float]:
        return RationalQuadratic(self.alpha * exponent), exponent**0.5

    def flaw(self, n_features: int) -> str | None:
        return None if self.alpha > 0 else "RationalQuadratic needs a positive alpha"


@dataclass(frozen=True)
class Periodic(Profile):
    """exp(-2 sin(r / 2)^2 / length_scale^2).

    With z = 1 / length_scale^2, it is the sum over all integers k of exp(-z) I_k(z) cos(k r).
    """

    length_scale: float
    takes_squares = False
    has_every_power = True

    def value(self, distances: Values) -> Values:
        return np.exp(-2 * (np.sin(distances / 2) / self.length_scale) ** 2)

    def derivative(self, distances: Array) -> Array:
        return -np.sin(distances) / self.length_scale**2 * self.value(distances)

    def frequencies(self, scales: Array | float) -> Frequencies:
        if not _SHORTEST_PERIODIC_LENGTH <= self.length_scale < np.inf:
            raise NoSpectrumError(
                f"its length_scale is below {_SHORTEST_PERIODIC_LENGTH}, or not finite"
            )
        return Frequencies(scales, harmonics=self._harmonics, smoothness=self.length_scale)

    def power(self, exponent: float) -> tuple[Profile, float]:
        return Periodic(self.length_scale / exponent**0.5), 1.0

    def flaw(self, n_features: int) -> str | None:
        if n_features == 1:
            return None
        return (
            "ExpSineSquared is positive definite in one dimension only, and X has "
            f"{n_features} features. Pass it one column, or use SpectralMixture"
        )

    def _coefficients(self) -> Array:
        """Of harmonics 0, 1, 2 and so on."""
        harmonics = np.arange(int(9 / self.length_scale) + 20)  # reaches past the cut
        coefficients = special.ive(harmonics, self.length_scale**-2) * np.where(harmonics, 2, 1)
        return coefficients[coefficients >= _SMALLEST_COEFFICIENT]

    def _harmonics(self, rng: np.random.RandomState, n_rows: int) -> tuple[Array, Array]:
        """Integers k and weights whose mean of ``weight * cos(k r)`` estimates the kernel.

        With a row for each harmonic, it is exact. Plain draws would miss the faint harmonics,
        which at a long length scale are all but the constant.
        """
        if self.length_scale < _GAUSSIAN_BELOW:
            return np.round(rng.standard_normal(n_rows) / self.length_scale), np.ones(n_rows)
        coefficients = self._coefficients()
        size = len(coefficients)
        if n_rows >= size:
            # Spare rows serve the other factors of a product: half evenly, half by weight.
            ends = np.round(np.cumsum(coefficients + 1 / size) / 2 * (n_rows - size))
            counts = 1 + np.diff(ends, prepend=0).astype(int)
            harmonics = rng.permutation(np.repeat(np.arange(size), counts))
            weights = (n_rows * coefficients / counts)[harmonics]
        else:  # systematic sampling
            quantiles = (rng.permutation(n_rows) + rng.uniform()) / n_rows
            harmonics = np.searchsorted(np.cumsum(coefficients), quantiles)
            weights = np.ones(n_rows)
        return harmonics * rng.choice([-1, 1], n_rows), weights


class RadialName(NamedTuple):
    """``gamma`` multiplies the profile's argument, r or r^2, and ``factor`` multiplies r."""

    profile: Profile
    metric: Distance = Distance.EUCLIDEAN
    factor: float = 1.0


RADIAL_NAMES = {
    "rbf": RadialName(Gaussian(), factor=2**0.5),
    "exponential": RadialName(Exponential()),
    "laplacian": RadialName(Exponential(), Distance.MANHATTAN),
}
