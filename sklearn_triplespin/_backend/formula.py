"""An exact kernel as the native routines take it, and their twin.

A formula has values, each a number for every pair of rows. The first values are its measures,
which are sums over features. Each step then adds one value, and the last value is the kernel.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import additive_chi2_kernel

from .._utils.typing import Array
from .costs import Costs


class Summand(IntEnum):
    """What one feature's entries x and y add to a measure. Numbered as in ``formula_api.hpp``."""

    PRODUCT = 0
    SQUARED_GAP = 1
    ABSOLUTE_GAP = 2
    # (x - y)^2 / (x + y), for entries of 0 or more.
    CHI_SQUARED = 3


class Operation(IntEnum):
    """Of the values a and b, with t = max(scale * a, 0). Numbered as in ``formula_api.hpp``."""

    # scale * a + p
    AFFINE = 0
    ADD = 1
    MULTIPLY = 2
    # 2^-t. It is 0 well before it would be subnormal, as are MATERN and RATIONAL.
    HALVING = 3
    # (1 + p z + q z^2) 2^-z, with z = sqrt(t)
    MATERN = 4
    # 1 / (1 + t)
    RECIPROCAL = 5
    # (1 + t)^-p, for p > 0
    RATIONAL = 6


# The time of each operation, in that of an exponential.
_EXPONENTIALS = {
    Operation.AFFINE: 0.25,
    Operation.ADD: 0.25,
    Operation.MULTIPLY: 0.25,
    Operation.HALVING: 1.0,
    Operation.MATERN: 2.0,
    Operation.RECIPROCAL: 0.5,
    Operation.RATIONAL: 2.5,
}


class Measure(NamedTuple):
    """The sum of a term over the features from ``begin`` to ``end``. Gaps may have weights."""

    term: Summand
    begin: int
    end: int
    weights: Array | None = None

    def between(self, X: Array, Y: Array) -> Array:
        X, Y = X[:, self.begin : self.end], Y[:, self.begin : self.end]
        if self.term is Summand.PRODUCT:
            return X @ Y.T
        if self.term is Summand.CHI_SQUARED:
            return -additive_chi2_kernel(X, Y)
        metric = "sqeuclidean" if self.term is Summand.SQUARED_GAP else "cityblock"
        options = {} if self.weights is None else {"w": self.weights}
        return cdist(X, Y, metric, **options).astype(X.dtype, copy=False)


def _halving(z: Array) -> Array:
    limits = np.finfo(z.dtype)
    limit = -(limits.minexp + limits.nmant + 2)
    powers = np.exp2(-np.minimum(z, limit))
    powers *= z < limit
    return powers


class FormulaStep(NamedTuple):
    """``a`` and ``b`` are the numbers of earlier values."""

    operation: Operation
    a: int
    b: int = 0
    scale: float = 1.0
    p: float = 0.0
    q: float = 0.0

    def of(self, values: list[Array]) -> Array:
        a, b = values[self.a], values[self.b]
        scale, p, q = map(a.dtype.type, (self.scale, self.p, self.q))
        match self.operation:
            case Operation.AFFINE:
                return scale * a + p
            case Operation.ADD:
                return a + b
            case Operation.MULTIPLY:
                return a * b
        t = scale * a
        np.clip(t, 0, np.finfo(t.dtype).max / 4, out=t)
        match self.operation:
            case Operation.HALVING:
                return _halving(t)
            case Operation.MATERN:
                z = np.sqrt(t, out=t)
                return _halving(z) * ((q * z + p) * z + 1) if p else _halving(z)
            case Operation.RECIPROCAL:
                return 1 / (1 + t)
        return _halving(np.log1p(t) * t.dtype.type(self.p / np.log(2)))


def last_value(measured: list[Array], steps: tuple[FormulaStep, ...]) -> Array:
    values = list(measured)
    with np.errstate(all="ignore"):
        for step in steps:
            values.append(step.of(values))
    return values[-1]


class Formula(NamedTuple):
    measures: tuple[Measure, ...]
    steps: tuple[FormulaStep, ...]

    def between(self, X: Array, Y: Array) -> Array:
        """In the float type of both."""
        with np.errstate(all="ignore"):
            return last_value([measure.between(X, Y) for measure in self.measures], self.steps)

    def entry_cost(self, costs: Costs) -> float:
        """Seconds for an entry of a product in float32."""
        feature_costs = {
            Summand.PRODUCT: costs.product_feature,
            Summand.SQUARED_GAP: costs.squared_gap_feature,
            Summand.ABSOLUTE_GAP: costs.absolute_gap_feature,
            Summand.CHI_SQUARED: costs.chi_squared_feature,
        }
        measuring = sum((m.end - m.begin) * feature_costs[m.term] for m in self.measures)
        exponentials = sum(_EXPONENTIALS[step.operation] for step in self.steps)
        return costs.fused_entry + measuring + exponentials * costs.fused_exponential
