"""No argument of a kernel estimator is ignored in silence: it is used, or a warning says why."""

import copy
import inspect
import warnings
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .._structured.families import DENSE
from .catalogue import NAMED
from .definite import parts
from .feature_map import FeatureMap

_PACKAGE = __name__.partition(".")[0]
# The parameters of kernel objects that may have an entry for each feature, and those that may
# have a row of such entries for each term.
_FEATURE_VECTORS = ("length_scale", "scale", "mean")
_FEATURE_MATRICES = ("scales", "means", "means1", "means2")
# An alpha within this share of a WhiteKernel's noise level stands for that noise.
_SAME_NOISE = 0.01


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning at the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def column_names(table: Any) -> list[Any] | None:
    """Those of a data frame or an Arrow table, strings or not."""
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if names is None else list(names)


def in_column_order(value: Any, name: str, columns: list[Any] | None, table: str = "X") -> Any:
    """A pandas object as an array, its last axis matched by name with the columns of a table."""
    if not hasattr(value, "iloc"):
        return value
    labels, values = list(value.axes[-1]), value.to_numpy()
    if labels in (columns, list(range(len(labels)))):
        return values
    places = {label: place for place, label in enumerate(labels)}
    if columns is None:
        reason = f"{table} has no column names"
    elif len(places) < len(labels):
        reason = "some of them are repeated"
    elif missing := [column for column in columns if column not in places]:
        reason = f"they lack the column {missing[0]!r} of {table}"
    else:
        return values[..., [places[column] for column in columns]]
    warn(
        f"The names in {name} are ignored, as {reason}. Its values are taken in their order. "
        f"Name the columns of {table} alike, or pass the values as an array."
    )
    return values


def kernel_in_column_order(kernel: Any, columns: list[Any] | None) -> Any:
    """A copy, whose parameters for each feature are matched by name with the columns of X."""
    kernel = copy.deepcopy(kernel)
    for part in parts(kernel):
        for name in _FEATURE_VECTORS + _FEATURE_MATRICES:
            value: Any = getattr(part, name, None)
            if hasattr(value, "iloc") and (name in _FEATURE_VECTORS or value.ndim == 2):
                title = f"{type(part).__name__}'s {name}"
                setattr(part, name, in_column_order(value, title, columns))
    return kernel


def warn_of_unused_gamma(kernel: Any, gamma: Any, default: Any) -> None:
    """Beside scikit-learn's "linear" and "cosine" it is let pass, as grids for SVC have it."""
    if gamma is None or (np.ndim(gamma) == 0 and gamma == default):
        return
    if not isinstance(kernel, str):
        warn(
            "gamma is ignored, as a kernel object has its own parameters. Leave gamma out, and "
            "set those instead, such as kernel__length_scale."
        )
    elif kernel in NAMED and not NAMED[kernel].takes_gamma:
        warn(f"gamma is ignored, as kernel={kernel!r} has no such coefficient. Leave gamma out.")


def has_noise(kernel: Any) -> bool:
    return any(isinstance(part, kernels.WhiteKernel) for part in parts(kernel))


def _noise_level(kernel: Any) -> float:
    """The sum of the WhiteKernel terms, or NaN if one lies within a product or a power."""
    if isinstance(kernel, kernels.Sum):
        return _noise_level(kernel.k1) + _noise_level(kernel.k2)
    if isinstance(kernel, kernels.WhiteKernel):
        return float(kernel.noise_level)
    return np.nan if has_noise(kernel) else 0.0


def is_noise_level(alpha: Any, kernel: Any) -> bool:
    return np.allclose(alpha, _noise_level(kernel), rtol=_SAME_NOISE, atol=0)


def warn_of_noise(kernel: Any, remedy: str) -> None:
    if has_noise(kernel):
        warn(f"The WhiteKernel is ignored, as noise is no part of a kernel between rows. {remedy}")


def warn_of_unused_structure(structure: str, block_rows: Any, features: FeatureMap | None) -> None:
    """``features`` are the random features, if any were drawn."""
    unused = [] if block_rows is None else [f"block_rows={block_rows!r}"]
    if features is None:
        reason = "the kernel is computed exactly. Give n_components a number for random features"
        honoured = ["hadamard"]
    else:
        matrices = [p.matrix for term in features.terms for p in term.projections]
        if any(matrix.structure != DENSE for matrix in matrices):
            return
        reason = "the features need no structured matrix: their rows are all independent"
        honoured = ["hadamard", DENSE]
    if structure not in honoured:
        unused.insert(0, f"structure={structure!r}")
    if unused:
        warn(f"The fit ignores {' and '.join(unused)}, as {reason}.")
