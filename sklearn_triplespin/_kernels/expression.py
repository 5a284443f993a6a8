"""A kernel as a tree of nodes. Each has its values, its spectrum and its definiteness."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend import Activation
from .._utils.typing import Array
from .maps import RowMap
from .pairs import Distance, Pairs, Values
from .profiles import Exponential, Gaussian, Profile
from .quadrature import pointwise_gram
from .spectrum import Component, Frequencies, NoSpectrumError, check_weights, collect, multiply

# The most factors that a whole power is multiplied out to.
MAX_POWER = 100
# A length scale below this has no finite frequencies.
_SHORTEST_LENGTH = 1e-300
# The units of the arc-cosine kernel of each degree.
ARC_COSINE_UNITS = (Activation.STEP, Activation.RAMP, Activation.SQUARED_RAMP)


class Expression(ABC):
    @abstractmethod
    def values(self, pairs: Pairs) -> Values:
        """The kernel without noise, as a new matrix, or as one number if it is constant."""

    def gram(self, pairs: Pairs) -> Values:
        values = self.values(pairs)
        return pairs.constant(values) if isinstance(values, float) else values

    @abstractmethod
    def spectrum(self) -> list[Component]:
        """What random features estimate. May raise NoSpectrumError."""

    def children(self) -> tuple["Expression", ...]:
        """The parts that see the same rows."""
        return ()

    def nodes(self) -> Iterator["Expression"]:
        """This one, and all within it that see the same rows."""
        yield self
        for child in self.children():
            yield from child.nodes()

    def flaw(self, n_features: int) -> str | None:
        """Why this node is not positive definite, even if its children are."""
        return None

    def has_every_power(self) -> bool:
        """Whether a fractional power is sure to be positive definite too."""
        return False

    def closed_power(self, exponent: float) -> "Expression | None":
        """A positive power but for noise, written without Power, if it can be."""
        return None


class Scaling(NamedTuple):
    """The map from x to ``x * factors / length_scales``. Each is a number, or one a feature.

    Names give factors, and objects length scales. To invert either would change the last digit
    of what a seed gives.
    """

    factors: Array | float = 1.0
    length_scales: Array | float = 1.0

    @property
    def scales(self) -> Array | float:
        with np.errstate(all="ignore"):
            return np.divide(self.factors, self.length_scales)


@dataclass(frozen=True)
class Radial(Expression):
    """A profile of the distance between the mapped rows."""

    map: Scaling
    metric: Distance
    profile: Profile

    def values(self, pairs: Pairs) -> Values:
        scales = self.map.scales
        if not self.profile.takes_squares:
            return self.profile.value(pairs.distances(scales, self.metric))
        if self.metric is Distance.EUCLIDEAN:
            return self.profile.value(pairs.squared_distances(scales))
        return self.profile.value(pairs.distances(scales, self.metric) ** 2)

    def spectrum(self) -> list[Component]:
        lengths = np.asarray(self.map.length_scales)
        if not ((lengths >= _SHORTEST_LENGTH) & (lengths < np.inf)).all():
            raise NoSpectrumError("a length_scale or periodicity is not finite and above 0")
        if self.metric is Distance.EUCLIDEAN:
            return [Component((self.profile.frequencies(self.map.scales),))]
        if self.metric is Distance.MANHATTAN and self.profile == Exponential():
            return [Component((Frequencies(self.map.scales, cauchy=True),))]
        raise NoSpectrumError("its spectrum is not known")

    def flaw(self, n_features: int) -> str | None:
        return self.profile.flaw(n_features)

    def has_every_power(self) -> bool:
        return self.profile.has_every_power

    def closed_power(self, exponent: float) -> Expression | None:
        if (power := self.profile.power(exponent)) is None:
            return None
        profile, factor = power
        shorter = self.map._replace(length_scales=self.map.length_scales / factor)
        return replace(self, map=shorter, profile=profile)


@dataclass(frozen=True)
class SpectralPeak(Expression):
    """``exp(-|scales * (x - y)|^2 / 2) cos(mean.(x - y))``, and with an envelope e that times
    ``4 cos(e.x) cos(e.y)``."""

    scales: Array
    mean: Array
    envelope: Array | None = None

    def values(self, pairs: Pairs) -> Values:
        decay = Gaussian().value(pairs.squared_distances(self.scales))
        values = decay * np.cos(pairs.phases(self.mean))
        return values if self.envelope is None else 4 * values * pairs.envelopes(self.envelope)

    def spectrum(self) -> list[Component]:
        mean = self.mean if self.mean.any() else None
        return [Component((Frequencies(self.scales),), mean=mean, envelope=self.envelope)]


@dataclass(frozen=True)
class Dot(Expression):
    """``scale * x.y``."""

    scale: float = 1.0

    def values(self, pairs: Pairs) -> Values:
        return pairs.products(self.scale)

    def spectrum(self) -> list[Component]:
        return [Component((Frequencies(),), Activation.LINEAR, self.scale)]


class CosineSimilarity(Expression):
    def values(self, pairs: Pairs) -> Values:
        return pairs.cosines()

    def spectrum(self) -> list[Component]:
        raise NoSpectrumError("it divides by the rows' lengths")


def _arc_cosine(pairs: Pairs, degree: int) -> Values:
    if degree == 0:
        return 1 - pairs.angles() / np.pi
    # These have a finite slope in the cosine, so they need no more exact angle than it gives.
    cosine = np.minimum(np.maximum(pairs.cosines(), -1), 1)
    sine, rest = np.sqrt((1 - cosine) * (1 + cosine)), np.pi / 2 + np.arcsin(cosine)
    if degree == 1:
        return pairs.lengths() * (sine + rest * cosine) / np.pi
    return pairs.lengths() ** 2 * (3 * sine * cosine + rest * (1 + 2 * cosine**2)) / np.pi


@dataclass(frozen=True)
class PointwiseGaussian(Expression):
    """E f(w.x) f(w.y), for Gaussian w with this mean and these deviations.

    An Activation has a closed form, which takes no mean, and scales only for erf. By convention
    the arc-cosine kernels are twice the expectation.
    """

    f: Activation | Callable[[Array], Array]
    scales: Array | float = 1.0
    mean: Array | float = 0.0

    def values(self, pairs: Pairs) -> Values:
        if callable(self.f):
            return pairs.call(functools.partial(pointwise_gram, self.f, self.mean, self.scales))
        if self.f is Activation.SIGN:
            return 1 - 2 / np.pi * pairs.angles()
        if self.f is Activation.ERF:
            sines = np.minimum(np.maximum(pairs.damped_cosines(self.scales, 0.5), -1), 1)
            return 2 / np.pi * np.arcsin(sines)
        return _arc_cosine(pairs, ARC_COSINE_UNITS.index(self.f))

    def spectrum(self) -> list[Component]:
        mean = np.asarray(self.mean) if np.any(self.mean) else None
        normalisation = 2 if self.f in ARC_COSINE_UNITS else 1
        frequencies = (Frequencies(self.scales),)
        return [Component(frequencies, self.f, mean=mean, normalisation=normalisation)]


@dataclass(frozen=True)
class Constant(Expression):
    value: float

    def values(self, pairs: Pairs) -> Values:
        return np.float64(self.value)

    def spectrum(self) -> list[Component]:
        return check_weights([Component(weight=self.value)])

    def flaw(self, n_features: int) -> str | None:
        return "it has a negative weight. Use weights of 0 or more" if self.value < 0 else None

    def has_every_power(self) -> bool:
        return True


@dataclass(frozen=True)
class Noise(Expression):
    """A variance of each sample alone. It is 0 between any two, even if their rows are equal."""

    level: float

    def values(self, pairs: Pairs) -> Values:
        return np.float64(0)

    def spectrum(self) -> list[Component]:
        return []

    def has_every_power(self) -> bool:
        return True


@dataclass(frozen=True)
class Foreign(Expression):
    """A kernel object that can only be called, and what is known of its definiteness."""

    kernel: Callable[[Array, Array], Array]
    known_flaw: str | None = None
    powers_are_definite: bool = True

    def values(self, pairs: Pairs) -> Values:
        return pairs.call(self.kernel)

    def spectrum(self) -> list[Component]:
        raise NoSpectrumError(f"a part is unknown (its type is {type(self.kernel).__name__})")

    def flaw(self, n_features: int) -> str | None:
        return self.known_flaw

    def has_every_power(self) -> bool:
        return self.powers_are_definite


def _closed_power(base: Expression, exponent: float) -> Expression | None:
    """As ``base.closed_power``, and also for whatever comes to a constant."""
    spectrum = base.spectrum()
    if all(component.is_constant for component in spectrum):
        return Constant(np.float64(sum(component.weight for component in spectrum)) ** exponent)
    return base.closed_power(exponent)


@dataclass(frozen=True)
class Sum(Expression):
    terms: tuple[Expression, ...]

    def children(self) -> tuple[Expression, ...]:
        return self.terms

    def values(self, pairs: Pairs) -> Values:
        total = self.terms[0].values(pairs)
        for term in self.terms[1:]:
            total += term.values(pairs)
        return total

    def spectrum(self) -> list[Component]:
        return [component for term in self.terms for component in term.spectrum()]

    def has_every_power(self) -> bool:
        terms = [term for term in self.terms if not isinstance(term, Noise)]
        is_constant = all(isinstance(term, Constant) for term in terms)
        return is_constant or (len(terms) == 1 and terms[0].has_every_power())

    def closed_power(self, exponent: float) -> Expression | None:
        terms = [term for term in self.terms if term.spectrum()]  # not noise
        return _closed_power(terms[0], exponent) if len(terms) == 1 else None


@dataclass(frozen=True)
class Product(Expression):
    left: Expression
    right: Expression

    def children(self) -> tuple[Expression, ...]:
        return self.left, self.right

    def values(self, pairs: Pairs) -> Values:
        return self.left.values(pairs) * self.right.values(pairs)

    def spectrum(self) -> list[Component]:
        return check_weights(multiply(self.left.spectrum(), self.right.spectrum()))

    def has_every_power(self) -> bool:
        return self.left.has_every_power() and self.right.has_every_power()

    def closed_power(self, exponent: float) -> Expression | None:
        left, right = (_closed_power(factor, exponent) for factor in self.children())
        return Product(left, right) if left and right else None


@dataclass(frozen=True)
class Power(Expression):
    base: Expression
    exponent: float

    def children(self) -> tuple[Expression, ...]:
        return (self.base,)

    @property
    def _is_short_product(self) -> bool:
        return self.exponent % 1 == 0 and 2 <= self.exponent <= MAX_POWER

    def values(self, pairs: Pairs) -> Values:
        base = self.base.values(pairs)
        if not self._is_short_product:
            return base**self.exponent
        product = base * base  # a power takes as long as dozens of products
        for _ in range(int(self.exponent) - 2):
            product *= base
        return product

    def spectrum(self) -> list[Component]:
        base = self.base.spectrum()
        if self.exponent < 0:
            raise NoSpectrumError("it is an Exponentiation with a negative exponent")
        if self.exponent in (0, 1):
            return base if self.exponent else [Component()]
        with np.errstate(over="ignore"):  # its spectrum refuses what is not finite
            closed = _closed_power(self.base, self.exponent)
        if closed:
            return closed.spectrum()
        if not self._is_short_product:
            raise NoSpectrumError(
                f"an Exponentiation of this base needs a whole exponent up to {MAX_POWER}"
            )
        product = base
        for _ in range(int(self.exponent) - 1):
            product = collect(multiply(product, base))
        return check_weights(product)

    def flaw(self, n_features: int) -> str | None:
        if self.exponent < 0 and not isinstance(self.base, Constant):
            return "it has a negative exponent. Use exponents of 0 or more"
        if self.exponent % 1 and not self.base.has_every_power():
            return "only the whole powers of this base are sure to be. Use a whole exponent"
        return None

    def has_every_power(self) -> bool:
        return self.base.has_every_power()

    def closed_power(self, exponent: float) -> Expression | None:
        inner = _closed_power(self.base, self.exponent)
        return _closed_power(inner, exponent) if inner else None


@dataclass(frozen=True)
class Mapped(Expression):
    """The inner kernel between the rows' images. That is no child, as it sees other rows."""

    map: RowMap
    inner: Expression

    def values(self, pairs: Pairs) -> Values:
        return self.inner.values(pairs.mapped(self.map))

    def spectrum(self) -> list[Component]:
        return [component.after(self.map) for component in self.inner.spectrum()]

    def has_every_power(self) -> bool:
        return self.inner.has_every_power()

    def closed_power(self, exponent: float) -> Expression | None:
        inner = _closed_power(self.inner, exponent)
        return Mapped(self.map, inner) if inner else None


def all_nodes(expression: Expression, n_features: int) -> Iterator[tuple[Expression, int]]:
    """Those behind maps too, each with the width of the rows that it sees."""
    for node in expression.nodes():
        yield node, n_features
        if isinstance(node, Mapped):
            yield from all_nodes(node.inner, node.map.width)


def first_maps(expression: Expression) -> set[RowMap]:
    """The maps that take the rows, or none if any other node reads them."""
    readers = [
        node
        for node in expression.nodes()
        if not (node.children() or isinstance(node, Constant | Noise))
    ]
    maps = [node.map for node in readers if isinstance(node, Mapped)]
    return set(maps) if len(maps) == len(readers) else set()


def without_first_maps(expression: Expression) -> Expression:
    match expression:
        case Mapped(inner=inner):
            return inner
        case Sum(terms):
            return Sum(tuple(map(without_first_maps, terms)))
        case Product(left, right):
            return Product(without_first_maps(left), without_first_maps(right))
        case Power(base, exponent):
            return Power(without_first_maps(base), exponent)
    return expression


def first_flaw(expression: Expression, n_features: int) -> str | None:
    """Why it is not positive definite, judged by its form and never by the rows."""
    flaws = (node.flaw(width) for node, width in all_nodes(expression, n_features))
    return next(filter(None, flaws), None)
