"""Learns a kernel for random features, from numbers or labels.

The kernel that a process learns suits a few near rows, and not one linear model of all rows. So
held-out rows choose among variants of it, by ridge regression on their features. Each has one
profile with all the columns, which does better there than two that share them.

The benchmarks learnt_features and learnt_classes show the effect of the numbers.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels

from .._data.samples import ArraySamples, Samples, priority_sample, spaced_rows
from .._features import Sampler
from .._kernels.maps import LinearMap
from .._kernels.parse import Kernel
from .._linalg.factor import regularised_cholesky
from .._linalg.products import add_gram, mirror
from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array, Data
from .fit import bounded_sample, standard_units
from .learning import Learner, is_wide, prior_of
from .likelihood import Search
from .observations import HeldOutSplit, Observations, Repeats
from .parameters import LearntKernel

# Integers with more distinct values are numbers. More classes share so many random targets.
_MOST_CLASSES = 32
# The commonest class is thinned to this multiple of all others, but not below so many rows in all.
_MOST_IMBALANCE, _FEWEST_THINNED = 3, 5000
# A trial's most columns, training rows and held-out rows.
_TRIAL_WIDTH, _TRIAL_ROWS, _TRIAL_HELD_OUT = 1024, 6144, 2048
# The kernel's weights that are tried beside a penalty of 1. Larger ones gain little, and make the
# next step ill-conditioned in float32. A logistic loss is flatter, so labels need more than 1.
_WEIGHTS, _LABEL_WEIGHTS = (1.0, 4.0, 20.0, 100.0), (4.0, 20.0, 100.0)
# The factor between length scales that are tried, and the most steps from the first.
_LENGTH_STEP, _MOST_STEPS = 1.5, 8
# A process can give a nearly linear direction a tiny scale and a huge weight, which a penalty of 1
# would hide. So these powers of the axes' spreads are tried, down to this share of the largest.
_POWERS, _LEAST_SPREAD = (1.0, 0.7, 0.5, 0.35), 1e-5
# A step must lower the squared error by this share.
_LEAST_GAIN = 0.002


def _are_labels(y: Array, is_integer: bool) -> bool:
    """Of numbers. Two values are classes in any type."""
    return y.size == len(y) and len(np.unique(y)) <= (_MOST_CLASSES if is_integer else 2)


def _chances(commonest: float, chance: float, part: ArraySamples) -> Array:
    return np.where(part.y.ravel() == commonest, chance, 1.0)


def _thinned(samples: Samples, sample: ArraySamples, rng: np.random.RandomState) -> ArraySamples:
    """Blocks of near rows tell nothing unless they hold several classes."""
    labels, counts = np.unique(sample.y, return_counts=True)
    most = counts.max()
    others = max(sample.n_rows - most, 1)
    # Chunks may hold many more of the others than their sample does.
    wanted = (1 + _MOST_IMBALANCE) * others * samples.n_rows // sample.n_rows
    count = min(max(wanted, _FEWEST_THINNED), sample.n_rows)
    if most <= _MOST_IMBALANCE * others or count == samples.n_rows:
        return sample
    chances = partial(_chances, labels[counts.argmax()], _MOST_IMBALANCE * others / most)
    return bounded_sample(priority_sample(samples, chances, count, rng.randint(2**31 - 1)), rng)


def _class_targets(y: Array, rng: np.random.RandomState) -> Array:
    labels, places = np.unique(y.ravel(), return_inverse=True)
    if len(labels) > _MOST_CLASSES:
        return rng.standard_normal((len(labels), _MOST_CLASSES))[places]
    return np.eye(len(labels))[places, int(len(labels) == 2) :]


def _ridge_errors(
    Z: Array, y: Array, held: Array, held_y: Array, weights: tuple[float, ...]
) -> Array:
    """The squared errors on held-out features under each weight. The features are overwritten."""
    centre, mean = Z.mean(axis=0), y.mean(axis=0)
    Z -= centre
    held -= centre
    if len(Z) < Z.shape[1]:
        gram, sides, held = mirror(add_gram(Z.T)), y - mean, held @ Z.T
    else:
        gram, sides = mirror(add_gram(Z)), Z.T @ (y - mean).astype(Z.dtype)
    errors = []
    for weight in weights:
        factor = regularised_cholesky(gram.astype(FLOAT64), np.full(len(gram), 1 / weight))
        coef = factor.solve(sides.T.astype(FLOAT64)).astype(Z.dtype)
        errors.append(np.sum((held @ coef.T + mean - held_y) ** 2))
    return np.array(errors)


def _mapped_splits(
    learnt: LearntKernel, splits: list[HeldOutSplit], rng: np.random.RandomState
) -> list[tuple[Observations, Observations]]:
    """The training and the held-out part of each, bounded. Dense rows are centred, for float32."""
    prior = prior_of(learnt, splits[0].training.X)
    few = prior.images(spaced_rows(splits[0].training.X))
    centre = np.median(few, axis=0) if isinstance(few, np.ndarray) else 0

    def mapped(part: Observations, most: int) -> Observations:
        part = part.subsample(most, rng)
        return part._replace(X=prior.images(part.X) - centre)

    return [(mapped(a, _TRIAL_ROWS), mapped(b, _TRIAL_HELD_OUT)) for a, b, _ in splits]


class Variant(NamedTuple):
    """Of the learnt kernel."""

    length_steps: int = 0
    # The place among the powers.
    evenness: int = 0
    is_rough: bool = False


class RidgeTrials:
    """Of variants, which all get the same draws, so that their errors compare closely."""

    def __init__(
        self,
        learnt: LearntKernel,
        splits: list[HeldOutSplit],
        weights: tuple[float, ...],
        width: int,
        search: Search,
    ) -> None:
        self.learnt, self.weights, self.width, self.n_jobs = learnt, weights, width, search.n_jobs
        self.splits = _mapped_splits(learnt, splits, search.rng)
        self.training = self.splits[0][0].X
        self.seed = search.rng.randint(2**31 - 1)
        self.length, self._known = learnt.terms[-1][1].length_scale, dict[Variant, Array]()
        if learnt.maps:  # where the rough term does all the work, the smooth one has any length
            spread = float(np.linalg.norm(np.median(np.abs(self.training), axis=0)))
            self.length = min(self.length, spread or self.length)

    def _profile(self, variant: Variant) -> kernels.Kernel:
        length, reach = self.length * _LENGTH_STEP**variant.length_steps, _LENGTH_STEP**_MOST_STEPS
        bounds = np.min(length) / reach, np.max(length) * reach
        if variant.is_rough:
            return kernels.Matern(length, bounds, nu=0.5)
        return kernels.RBF(length, bounds)

    def _evened(self, rows: Array, variant: Variant) -> Array:
        """Stretched along the axes on which the mapped rows spread least."""
        if not variant.evenness:
            return rows
        U = self.training
        variances, axes = np.linalg.eigh(U.T @ U)
        spreads = np.sqrt(np.maximum(variances / (variances[-1] or 1), _LEAST_SPREAD**2))
        return rows @ ((axes * spreads ** (_POWERS[variant.evenness] - 1)) @ axes.T)

    def _errors(self, variant: Variant) -> Array:
        """Under each weight."""
        n_features = self.training.shape[1]
        sampler = Sampler("hadamard", None, n_features, np.random.RandomState(self.seed))
        features = sampler.draw(Kernel(self._profile(variant), 0.0, n_features), self.width)

        def Z(X: Data) -> Array:
            out = np.empty((X.shape[0], self.width), FLOAT32)
            return features.write(self._evened(X, variant), out, self.n_jobs)

        errors = (_ridge_errors(Z(a.X), a.y, Z(b.X), b.y, self.weights) for a, b in self.splits)
        return np.sum(list(errors), axis=0)

    def _error(self, variant: Variant) -> float:
        if variant not in self._known:
            self._known[variant] = self._errors(variant)
        return float(self._known[variant].min())

    def _walk(self, start: Variant, field: str, values: range) -> Variant:
        """Along one field, while the error falls."""
        best = start
        for direction in -1, 1:
            while (value := getattr(best, field) + direction) in values:
                other = best._replace(**{field: value})
                if not self._error(other) < (1 - _LEAST_GAIN) * self._error(best):
                    break
                best = other
        return best

    def best(self) -> LearntKernel:
        lengths, maps = range(-_MOST_STEPS, _MOST_STEPS + 1), self.learnt.maps
        smooth = self._walk(Variant(), "length_steps", lengths)
        smooth = self._walk(smooth, "evenness", range(len(_POWERS) if maps else 1))
        smooth = self._walk(smooth, "length_steps", lengths)
        rough = smooth._replace(length_steps=smooth.length_steps + 1, is_rough=True)
        best = min(smooth, self._walk(rough, "length_steps", lengths), key=self._error)
        if best.evenness:
            components = self._evened(maps[-1].to_state()["components"].T, best).T
            maps = *maps[:-1], LinearMap(np.ascontiguousarray(components))
        weight = self.weights[self._known[best].argmin()]
        return self.learnt._replace(maps=maps, terms=[(weight, self._profile(best))])


def learn_for_features(samples: Samples, kind: str, width: int, search: Search) -> LearntKernel:
    """``kind`` is that of the dtype of y. Unless that is numeric, the samples hold classes."""
    rng = search.rng
    sample = bounded_sample(samples, rng)
    has_labels = kind not in "biuf" or _are_labels(sample.y, kind != "f")
    if has_labels:
        sample = _thinned(samples, sample, rng)
        sample = sample._replace(y=_class_targets(sample.y, rng))
    y = standard_units(sample.y).standard(sample.y)
    repeats = Repeats(Observations.of(sample.X, y, np.zeros(len(y))), merges=True)
    with one_blas_thread():
        learnt, found = Learner(repeats, search, is_wide(sample.X)).learn()
    if not found:  # of one row, none can be held out
        return learnt._replace(terms=[(1.0, learnt.terms[-1][1])])
    splits, weights = [trial.split for trial in found], _LABEL_WEIGHTS if has_labels else _WEIGHTS
    return RidgeTrials(learnt, splits, weights, min(width, _TRIAL_WIDTH), search).best()
