"""The kernel that is learnt where none is given, as a function of its parameters.

Each feature is warped by a broken line and scaled. A linear map then mixes the features. The
kernel is a rough plus a smooth profile of the distance that results, plus a constant and noise.
"""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels

from .._backend.formula import Formula, Measure, Summand
from .._backend.gaussian_process import BlockGradients, RadialSum
from .._kernels.maps import Chain, LinearMap
from .._kernels.profiles import Exponential, Gaussian
from .._kernels.translate import profile_step
from .._utils.typing import Array
from .observations import Observations
from .standard import N_SEGMENTS, SegmentedRows, StandardFeatures

# Up to so many features all are mixed with all. More get this number of further coordinates.
_MOST_MIXED, _LOW_RANK = 128, 16
# The noise at the start, and at least, as a share of the targets' variance.
FIRST_NOISE, _LEAST_NOISE = 0.05, 1e-6
# No logarithm grows beyond this, so that a target without noise leaves all finite.
_MOST_LOGARITHM = 12.0
# The prior variance of the mean, as a share of the targets' variance.
_CONSTANT = 1.0
# The steps of the rough and of the smooth profile, at a length scale of 1.
_STEPS = [profile_step(profile, Summand.SQUARED_GAP) for profile in (Exponential(), Gaussian())]


class Parameters(NamedTuple):
    """Or anything that has an entry for each parameter, such as a gradient."""

    # Logarithms: for each feature; for each profile; of 1 over its squared length scale; one.
    scales: Array
    weights: Array
    rates: Array
    noise: Array
    # A row for each feature.
    mixing: Array
    # A segment's log slope is a combination of its feature's shapes, plus a detail of its own.
    shapes: Array
    details: Array

    @property
    def noise_level(self) -> float:
        return math.exp(self.noise[0]) + _LEAST_NOISE

    @classmethod
    def mean(cls, several: list["Parameters"]) -> "Parameters":
        return cls(*(np.mean(parts, axis=0) for parts in zip(*several, strict=True)))

    def clipped(self) -> "Parameters":
        return Parameters(*(np.clip(part, -2 * _MOST_LOGARITHM, _MOST_LOGARITHM) for part in self))


class Freedom(NamedTuple):
    """What is learnt beside a scale for each feature."""

    mixes: bool
    warps: bool


class LearntKernel(NamedTuple):
    """Weighted kernels of the mapped rows, a constant and noise, for targets of variance 1."""

    maps: Chain
    terms: list[tuple[float, kernels.Kernel]]
    constant: float
    noise: float
    # For each column of X. They add up to 1.
    importances: Array

    @property
    def on_mapped_rows(self) -> kernels.Kernel:
        kernel = reduce(add, (weight * term for weight, term in self.terms))
        return kernel + self.constant + kernels.WhiteKernel(self.noise)


class KernelFamily:
    def __init__(self, features: StandardFeatures, freedom: Freedom) -> None:
        self.features, self.freedom = features, freedom
        self._is_low_rank = features.width > _MOST_MIXED

    def start(self) -> Parameters:
        d = self.features.width
        mixing = np.zeros((d, d * self.freedom.mixes))
        if self._is_low_rank and self.freedom.mixes:  # at 0 these would have no gradient
            mixing = np.random.RandomState(0).standard_normal((d, _LOW_RANK)) / _LOW_RANK
        n_warped = d * self.freedom.warps
        return Parameters(
            scales=np.full(d, -math.log(d) / 2),
            weights=np.log([0.5, 0.5]),
            rates=np.zeros(2),
            noise=np.log([FIRST_NOISE]),
            mixing=mixing,
            shapes=np.zeros((n_warped, self.features.shapes.shape[1])),
            details=np.zeros((n_warped, N_SEGMENTS)),
        )

    def _slopes(self, p: Parameters) -> Array:
        logarithms = np.einsum("ds,dsk->dk", p.shapes, self.features.shapes) + p.details
        logarithms += self.features.first_log_slopes
        return np.exp(np.clip(logarithms, -_MOST_LOGARITHM, _MOST_LOGARITHM))

    def scaled(self, p: Parameters, rows: SegmentedRows) -> Array:
        """The rows as they are before the mixing."""
        if not self.freedom.warps:
            return rows.values * np.exp(p.scales)
        return self.features.warped(rows, self._slopes(p) * np.exp(p.scales)[:, None])

    def mixed(self, p: Parameters, scaled: Array) -> Array:
        if not self.freedom.mixes:
            return scaled
        mixtures = scaled @ p.mixing
        return np.hstack([scaled, mixtures]) if self._is_low_rank else scaled + mixtures

    def radial_sum(self, p: Parameters, width: int) -> RadialSum:
        """On mixed rows of this width."""
        steps = (
            step._replace(scale=step.scale * math.exp(rate))
            for step, rate in zip(_STEPS, p.rates, strict=True)
        )
        terms = Formula((Measure(Summand.SQUARED_GAP, 0, width),), tuple(steps))
        return RadialSum(terms, np.exp(p.weights), _CONSTANT)

    def gradient(
        self,
        p: Parameters,
        rows: SegmentedRows,
        scaled: Array,
        found: BlockGradients,
        samples: Observations,
    ) -> Parameters:
        """By the chain rule, from that of blocks of these rows."""
        by_scaled = by_mixed = found.by_rows.reshape(len(scaled), -1)
        by_mixing, by_shapes, by_details = p.mixing, p.shapes, p.details  # which may be empty
        if self.freedom.mixes:
            by_mixtures = by_mixed[:, -p.mixing.shape[1] :]
            by_mixing = scaled.T @ by_mixtures
            by_scaled = by_mixed[:, : len(p.scales)] + by_mixtures @ p.mixing.T
        if self.freedom.warps:
            slopes = self._slopes(p) * np.exp(p.scales)[:, None]
            by_details = slopes * self.features.by_slopes(rows, by_scaled)
            by_shapes = np.einsum("dk,dsk->ds", by_details, self.features.shapes)
        by_weights, by_rates = np.split(found.by_terms.sum(axis=0), 2)
        by_noise = found.by_noise.ravel()
        if p.noise_level < samples.scatter:  # then all of it shrinks with the counts
            by_noise = by_noise / samples.counts
        return Parameters(
            scales=np.einsum("nd,nd->d", by_scaled, scaled),
            weights=by_weights,
            rates=by_rates,
            noise=by_noise.sum() * np.exp(p.noise),
            mixing=by_mixing,
            shapes=by_shapes,
            details=by_details,
        )

    def learnt(self, p: Parameters, rows: SegmentedRows) -> LearntKernel:
        """``rows`` show how far each feature moves the mapped rows."""
        features, n_features = self.features, len(self.features.all_knots)
        mixing = self.mixed(p, np.eye(features.width))
        components = np.zeros((mixing.shape[1], n_features))
        components[:, features.varying] = mixing.T * np.exp(p.scales) / features.units
        maps: Chain = (LinearMap(components),)
        if self.freedom.warps:
            maps = features.warp(self._slopes(p)), *maps
        (rough, smooth), lengths = np.exp(p.weights).tolist(), np.exp(-p.rates / 2).tolist()
        terms = [(rough, kernels.Matern(lengths[0], nu=0.5)), (smooth, kernels.RBF(lengths[1]))]
        importances = np.zeros(n_features)
        spreads = np.abs(self.scaled(p, rows)).mean(axis=0) + np.finfo(float).tiny
        importances[features.varying] = spreads * np.linalg.norm(mixing, axis=1)
        return LearntKernel(maps, terms, _CONSTANT, p.noise_level, importances / importances.sum())
