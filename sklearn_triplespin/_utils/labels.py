"""Class labels and weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight

from .typing import Array

ALL_WEIGHTS_ZERO = "All weights are zero. Give some sample a non-zero weight."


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
        if not np.isfinite(totals @ factors):
            raise ValueError("The sum of sample_weight overflows. Scale the weights down.")
    if not (totals * factors).any():
        raise ValueError(ALL_WEIGHTS_ZERO)
    if len(classes) < 2:
        raise ValueError(
            f"The data must hold at least 2 classes, but it holds only one class: {classes[0]}."
        )
    return factors
