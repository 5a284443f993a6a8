"""Labels, numbers and weights: their checks, their totals, and the targets that solvers get."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._utils.typing import Array

ALL_WEIGHTS_ZERO = "All weights are zero. Give some sample a non-zero weight."
# The most classes, for each row that a class has on average. A fit holds several arrays of rows
# by classes: where every label is distinct, each has 128 MiB at this limit.
_CLASSES_PER_MEMBER = 4096
# scikit-learn does not warn of many classes among so few labels.
_FEW_LABELS = 20
# From y and the sample weights of some rows, to the targets and weights of a problem. The weights
# of all rows add up to 1.
Encode = Callable[[Array, Array], tuple[Array, Array]]


def refuse_multilabel(y: Any) -> None:
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"y should be a 1d array, but it has {shape[1]} columns. Wrap the classifier in "
            "OneVsRestClassifier for multilabel y, or in MultiOutputClassifier for several targets."
        )


def check_class_count(n_classes: int, n_rows: int) -> None:
    """Refuses the target of a regression, which would take gigabytes as labels."""
    if n_classes > _CLASSES_PER_MEMBER * n_rows / max(n_classes, 1):
        raise ValueError(
            f"y has {n_classes} distinct values in {n_rows} rows, which are too many classes. "
            "If it is a continuous target, use a regressor; otherwise merge the rare classes."
        )


def find_classes(y: Array) -> tuple[Array, Array]:
    """The sorted classes, unless they are too many, and the place of each label among them."""
    if y.dtype.kind not in "biu":  # names what is no label, before sorting fails on it
        check_classification_targets(y[:_FEW_LABELS])
    classes, places = np.unique(y, return_inverse=True)
    check_class_count(len(classes), len(y))
    return classes, places


def check_sample_weight(sample_weight: Any, n_samples: int) -> Array:
    """A fresh float64 array."""
    if sample_weight is None:
        return np.ones(n_samples)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, copy=True, input_name="sample_weight"
    )
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight must have the shape ({n_samples},), not {weights.shape}.")
    if weights.min() < 0:
        raise ValueError("Negative values in sample_weight. Weights must be 0 or more.")
    return weights


def check_total_weight(total: float) -> None:
    if not np.isfinite(total):
        raise ValueError("The sum of sample_weight overflows. Scale the weights down.")
    if not total:
        raise ValueError(ALL_WEIGHTS_ZERO)


class ClassTotals(NamedTuple):
    """The sorted classes, and the sum of each one's sample weights."""

    labels: Array
    totals: Array

    @classmethod
    def of(cls, labels: Array, places: Array, weights: Array) -> "ClassTotals":
        return cls(labels, np.bincount(places, weights))

    def merge(self, other: "ClassTotals") -> "ClassTotals":
        labels, places = np.unique(np.concatenate([self.labels, other.labels]), return_inverse=True)
        return self.of(labels, places, np.concatenate([self.totals, other.totals]))

    def factors(self, class_weight: Any) -> Array:
        """The weight of each class."""
        classes, totals = self.labels, self.totals
        if class_weight is None:
            factors = np.ones(len(classes))
        elif isinstance(class_weight, str) and class_weight == "balanced":
            share = totals.sum() / max(np.count_nonzero(totals), 1)
            factors = np.divide(share, totals, out=np.zeros_like(totals), where=totals > 0)
        elif isinstance(class_weight, Mapping):
            factors = compute_class_weight(dict(class_weight), classes=classes, y=classes)
            if not (np.isfinite(factors) & (factors >= 0)).all():
                raise ValueError(
                    f"class_weight needs finite values of 0 or more; got {class_weight}."
                )
        else:
            raise ValueError(
                f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}."
            )
        with np.errstate(over="ignore"):
            check_total_weight(float(totals @ factors))
        if len(classes) < 2:
            raise ValueError(
                f"The data must hold at least 2 classes, but it holds only one class: {classes[0]}."
            )
        return factors


class ClassTargets(NamedTuple):
    """For each class: its targets, and the factor on the weights of its rows."""

    # One for each class, or a row of them.
    targets: Array
    factors: Array
    # That of all rows, by which the factors have been divided.
    total_weight: float = 1.0

    @classmethod
    def against_rest(cls, factors: Array, total_weight: float) -> "ClassTargets":
        """+1 for a class and -1 for the rest. Two classes have one target, that of the second."""
        signs = 2 * np.eye(len(factors)) - 1
        signs = signs[:, 1:] if len(factors) == 2 else signs
        return cls(signs, factors / total_weight, total_weight)

    @property
    def n_targets(self) -> int:
        return int(self.targets.shape[1])

    def decode(self, scores: Array) -> Array:
        return scores

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        # Each target's values lie together.
        return self.targets.T.take(y, axis=-1).T, weights * self.factors[y]

    def select(self, chosen: Array) -> "ClassTargets":
        return self._replace(targets=self.targets[:, chosen])


class NumberTargets(NamedTuple):
    """Each target from an origin and in a unit of its own, which keeps it in float32's range."""

    origins: Array
    units: Array
    total_weight: float
    # The columns of y that are wanted, or None for all.
    chosen: Array | None = None

    @property
    def n_targets(self) -> int:
        return len(self.units)

    def decode(self, scores: Array) -> Array:
        """From a column for each target."""
        return scores * self.units + self.origins

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        own = slice(None) if self.chosen is None else self.chosen
        targets = (y.reshape(len(y), -1)[:, own] - self.origins[own]) / self.units[own]
        return np.asfortranarray(targets), weights / self.total_weight

    def select(self, chosen: Array) -> "NumberTargets":
        return self._replace(chosen=chosen if self.chosen is None else self.chosen[chosen])


Targets = ClassTargets | NumberTargets


class Ranges(NamedTuple):
    """Of each numeric target, among the rows that have weight."""

    least: Array
    most: Array
    weight: float
    mean: Array

    @classmethod
    @np.errstate(all="ignore")  # an infinite weight is refused later
    def of(cls, y: Array, weights: Array) -> "Ranges":
        y, weight = y.reshape(len(y), -1), float(weights.sum())
        counted = y[weights > 0]
        return cls(
            least=counted.min(axis=0, initial=np.inf),
            most=counted.max(axis=0, initial=-np.inf),
            weight=weight,
            mean=np.einsum("n,nk->k", weights / (weight or 1), y),
        )

    def merge(self, other: "Ranges") -> "Ranges":
        weight = self.weight + other.weight
        share = other.weight / (weight or 1)
        return Ranges(
            least=np.minimum(self.least, other.least),
            most=np.maximum(self.most, other.most),
            weight=weight,
            mean=(1 - share) * self.mean + share * other.mean,
        )

    def targets(self, centred: bool, scaled: bool) -> NumberTargets:
        """If asked, from their means, and in units of their largest sizes."""
        check_total_weight(self.weight)
        origins = np.clip(self.mean, self.least, self.most) if centred else np.zeros(len(self.mean))
        with np.errstate(over="ignore"):
            units = np.maximum(self.most - origins, origins - self.least)
        return NumberTargets(origins, np.where(scaled & (units > 0), units, 1), self.weight)
