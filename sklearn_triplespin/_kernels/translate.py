"""From a kernel's expression to the steps of a native formula, if it has one."""

import math
from typing import NamedTuple

import numpy as np

from .._backend.formula import FormulaStep, Operation, Summand
from .._utils.typing import Array
from .expression import (
    MAX_POWER,
    Constant,
    CosineSimilarity,
    Dot,
    Expression,
    Noise,
    Power,
    Product,
    Radial,
    Sum,
)
from .gaussian import as_gaussian
from .pairs import Distance, polar
from .profiles import Exponential, Gaussian, Matern, Profile, RationalQuadratic

_Leaf = Radial | Dot | CosineSimilarity
_LOG_2 = math.log(2)
# Scales within this factor of 1 have squares that are far from the limits of float64.
_WIDEST_SCALE = 1e100
# Terms share a map if their scales are proportional to rounding, and within this factor.
_PROPORTIONAL, _WIDEST_RATIO = 4 * np.finfo(float).eps, 1e6
_TERMS = {
    Distance.EUCLIDEAN: Summand.SQUARED_GAP,
    Distance.MANHATTAN: Summand.ABSOLUTE_GAP,
    Distance.CHI_SQUARED: Summand.CHI_SQUARED,
}
# Matern's polynomials 1 + p z + q z^2, by nu.
_MATERN_POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


class Map(NamedTuple):
    """The sum of a term over the features of two rows, each times ``scales``."""

    term: Summand
    scales: Array
    # Whether the rows are first divided by their lengths.
    takes_directions: bool = False

    def of(self, X: Array) -> Array:
        return polar(X)[1] if self.takes_directions else X * self.scales

    @property
    def degree(self) -> int:
        """The sum grows as this power of the scales."""
        return 2 if self.term in (Summand.PRODUCT, Summand.SQUARED_GAP) else 1

    def share_of(self, other: "Map") -> float | None:
        """The factor of at most 1 that turns the other's sum into this one's, if there is one."""
        largest = other.scales.max()
        ratio = self.scales.max() / largest if largest else 1.0
        is_alike = self.term is other.term and self.takes_directions == other.takes_directions
        if not is_alike or ratio < 1 / _WIDEST_RATIO:
            return None
        errors = np.abs(self.scales - ratio * other.scales)
        return float(ratio**self.degree) if (errors <= _PROPORTIONAL * self.scales).all() else None


class Translation(NamedTuple):
    """The first values of the steps are the sums of the maps. Each step scales such a value."""

    maps: list[Map]
    steps: tuple[FormulaStep, ...]

    def has_cusp(self, i: int) -> bool:
        """Whether a profile takes the root of this map's sum, and magnifies its error near 0."""
        return any(s.a == i and s.operation is Operation.MATERN and not s.p for s in self.steps)

    def steepness(self, i: int) -> float:
        """How much more than a Gaussian the profiles can magnify an error in this map's sum."""
        materns = (s for s in self.steps if s.a == i and s.operation is Operation.MATERN)
        return max([1.0, *(s.scale * (_LOG_2**2 - 2 * s.q) for s in materns)])

    @property
    def most_factors(self) -> int:
        """In any product. Their errors add up."""
        counts = [1] * len(self.maps)
        for step in self.steps:
            a, b = counts[step.a], counts[step.b]
            counts.append(a + b if step.operation is Operation.MULTIPLY else max(a, b))
        return counts[-1]


class _NoFormulaError(Exception):
    pass


def profile_step(profile: Profile, term: Summand) -> FormulaStep:
    """A step on a sum of this term, which is yet to be named as its value."""
    if term is not Summand.SQUARED_GAP:
        if profile != Exponential():
            raise _NoFormulaError
        return FormulaStep(Operation.HALVING, 0, scale=1 / _LOG_2)
    match Matern(0.5) if profile == Exponential() else profile:
        case Gaussian():
            return FormulaStep(Operation.HALVING, 0, scale=0.5 / _LOG_2)
        case Matern(nu) if nu in _MATERN_POLYNOMIALS:
            p, q = _MATERN_POLYNOMIALS[nu]
            return FormulaStep(
                Operation.MATERN, 0, scale=2 * nu / _LOG_2**2, p=p * _LOG_2, q=q * _LOG_2**2
            )
        case RationalQuadratic(1):
            return FormulaStep(Operation.RECIPROCAL, 0, scale=0.5)
        case RationalQuadratic(alpha) if 1 / _WIDEST_SCALE < alpha < _WIDEST_SCALE:
            return FormulaStep(Operation.RATIONAL, 0, scale=0.5 / alpha, p=alpha)
    raise _NoFormulaError


def _map(leaf: _Leaf, n_features: int) -> Map:
    if isinstance(leaf, CosineSimilarity):
        return Map(Summand.PRODUCT, np.ones(n_features), takes_directions=True)
    if isinstance(leaf, Dot):
        term, scales = Summand.PRODUCT, np.full(n_features, leaf.scale**0.5)
    else:
        term, scales = _TERMS[leaf.metric], np.abs(leaf.map.scales) + np.zeros(n_features)
    used = scales[scales != 0]
    if not ((used > 1 / _WIDEST_SCALE) & (used < _WIDEST_SCALE)).all():
        raise _NoFormulaError
    return Map(term, scales)


class _Translator:
    def __init__(self, expression: Expression, n_features: int) -> None:
        leaves = [node for node in expression.nodes() if isinstance(node, _Leaf)]
        own = {id(leaf): _map(leaf, n_features) for leaf in leaves}
        self.maps: list[Map] = []
        self.steps: list[FormulaStep] = []
        # The shortest length scale comes first, so a shared map shows which rows are far.
        order = sorted(own, key=lambda leaf: -own[leaf].scales.max())
        self.places = {leaf: self._place(own[leaf]) for leaf in order}
        if not self.maps:
            raise _NoFormulaError

    def _place(self, wanted: Map) -> tuple[int, float]:
        """The number of a map, and the factor on its sum."""
        for i, known in enumerate(self.maps):
            if share := wanted.share_of(known):
                return i, share
        self.maps.append(wanted)
        return len(self.maps) - 1, 1.0

    def _add(self, step: FormulaStep) -> int:
        self.steps.append(step)
        return len(self.maps) + len(self.steps) - 1

    def value(self, node: Expression) -> int | float:
        """The number of the value that holds it, or a float if it is constant."""
        match node:
            case Constant(value):
                return float(value)
            case Noise():
                return 0.0
            case Dot() | CosineSimilarity():
                i, share = self.places[id(node)]
                return self._add(FormulaStep(Operation.AFFINE, i, scale=share))
            case Radial(profile=profile):
                i, share = self.places[id(node)]
                step = profile_step(profile, self.maps[i].term)
                return self._add(step._replace(a=i, scale=step.scale * share))
            case Sum(terms):
                total: int | float = 0.0
                for term in terms:
                    total = self._sum(total, self.value(term))
                return total
            case Product(left, right):
                return self._product(self.value(left), self.value(right))
            case Power(base, exponent) if exponent % 1 == 0 and 1 <= exponent <= MAX_POWER:
                return self._power(self.value(base), int(exponent))
        raise _NoFormulaError

    def _sum(self, a: int | float, b: int | float) -> int | float:
        if isinstance(a, int) and isinstance(b, int):
            return self._add(FormulaStep(Operation.ADD, a, b))
        if isinstance(a, int):
            return self._add(FormulaStep(Operation.AFFINE, a, p=b)) if b else a
        return self._sum(b, a) if isinstance(b, int) else a + b

    def _product(self, a: int | float, b: int | float) -> int | float:
        if isinstance(a, int) and isinstance(b, int):
            return self._add(FormulaStep(Operation.MULTIPLY, a, b))
        if isinstance(a, int):
            return self._add(FormulaStep(Operation.AFFINE, a, scale=b)) if b != 1 else a
        return self._product(b, a) if isinstance(b, int) else a * b

    def _power(self, base: int | float, exponent: int) -> int | float:
        if exponent == 1:
            return base
        root = self._power(base, exponent // 2)
        square = self._product(root, root)
        return self._product(square, base) if exponent % 2 else square


def translate(expression: Expression, n_features: int) -> Translation | None:
    if gaussian := as_gaussian(expression, n_features):  # a product of several takes one map
        expression = Product(Constant(gaussian.weight), gaussian.radial)
    try:
        translator = _Translator(expression, n_features)
        translator.value(expression)
    except _NoFormulaError:
        return None
    return Translation(translator.maps, tuple(translator.steps))
