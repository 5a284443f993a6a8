"""Class labels and weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .typing import Array

ALL_WEIGHTS_ZERO = "All weights are zero. Give some sample a non-zero weight."
# The most classes, for each row that a class has on average. A fit holds several arrays of rows
# by classes: where every label is distinct, each has 128 MiB at this limit.
_CLASSES_PER_MEMBER = 4096
# scikit-learn does not warn of many classes among so few labels.
_FEW_LABELS = 20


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


def class_factors(class_weight: Any, classes: Array, totals: Array) -> Array:
    """Each class's weight, given the total sample weight of each."""
    if class_weight is None:
        factors = np.ones(len(classes))
    elif isinstance(class_weight, str) and class_weight == "balanced":
        share = totals.sum() / max(np.count_nonzero(totals), 1)
        factors = np.divide(share, totals, out=np.zeros_like(totals), where=totals > 0)
    elif isinstance(class_weight, Mapping):
        factors = compute_class_weight(dict(class_weight), classes=classes, y=classes)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight needs finite values of 0 or more; got {class_weight}.")
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    with np.errstate(over="ignore"):
        check_total_weight(float(totals @ factors))
    if len(classes) < 2:
        raise ValueError(
            f"The data must hold at least 2 classes, but it holds only one class: {classes[0]}."
        )
    return factors
