"""Settles the arguments that describe a kernel. Each is used, or a warning says why it is not."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .._utils.parameters import check_real, warn
from .._utils.typing import Array
from .expression import MAX_POWER, first_flaw
from .pairs import Distance
from .parse import (
    FEATURE_NAMES,
    PAIRWISE_NAMES,
    POINTWISE_NAMES,
    Kernel,
    MapsRows,
    per_feature,
    shown,
    unsupported,
)
from .profiles import RADIAL_NAMES
from .scale import Reduce, manhattan_gamma, squared_euclidean_gamma

# The parameters of kernel objects that may have an entry for each feature, and those that may
# have a row of such entries for each term.
_FEATURE_VECTORS = ("length_scale", "scale", "mean")
_FEATURE_MATRICES = ("scales", "means", "means1", "means2")
# Those of a warp, which have a row for each feature.
_FEATURE_ROWS = ("knots", "values")
# An alpha within this share of a WhiteKernel's noise level stands for that noise.
_SAME_NOISE = 0.01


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


def _operands(kernel: Any) -> list[Any]:
    if isinstance(kernel, kernels.KernelOperator):
        return [kernel.k1, kernel.k2]
    return [kernel.kernel] if isinstance(kernel, kernels.Exponentiation | MapsRows) else []


def _order_parameters(kernel: Any, columns: list[Any] | None, table: str = "X") -> None:
    """In place. ``columns`` are those of the table that this kernel sees."""
    is_map = isinstance(kernel, MapsRows)
    is_linear = is_map and hasattr(kernel, "components")
    # The rows of the components are the columns that the inner kernel sees.
    mapped = list(kernel.components.index) if is_linear and _is_frame(kernel.components) else None
    for name in ("components", *_FEATURE_ROWS) if is_map else _FEATURE_VECTORS + _FEATURE_MATRICES:
        value: Any = getattr(kernel, name, None)
        title = f"{type(kernel).__name__}'s {name}"
        if name in _FEATURE_ROWS and _is_frame(value):
            setattr(kernel, name, in_column_order(value.T, title, columns, table).T)
        elif _is_frame(value) or (name in _FEATURE_VECTORS and hasattr(value, "iloc")):
            setattr(kernel, name, in_column_order(value, title, columns, table))
    if is_linear:
        columns, table = mapped, "the mapped X"
    for operand in _operands(kernel):
        _order_parameters(operand, columns, table)


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def _kernel_in_column_order(kernel: Any, columns: list[Any] | None) -> Any:
    """A copy, whose parameters for each feature are matched by name with the columns of X."""
    kernel = copy.deepcopy(kernel)
    _order_parameters(kernel, columns)
    return kernel


def _scale_gamma(kernel: Any, n_features: int, reduce: Reduce) -> float:
    """1 over a typical value of what gamma multiplies."""
    radial = RADIAL_NAMES.get(kernel) if isinstance(kernel, str) else None
    if radial is None:
        return squared_euclidean_gamma(reduce, n_features)
    if radial.metric is Distance.MANHATTAN:
        gamma = manhattan_gamma(reduce, n_features)
        return gamma**2 if radial.profile.takes_squares else gamma
    gamma = squared_euclidean_gamma(reduce, n_features)
    return gamma if radial.profile.takes_squares else gamma**0.5


def _resolve_gamma(
    gamma: Any, kernel: Any, n_features: int, reduce: Reduce, columns: list[Any] | None
) -> Array | float:
    if isinstance(gamma, str) and gamma == "scale":
        return _scale_gamma(kernel, n_features, reduce)
    if gamma is None or (isinstance(gamma, str) and gamma == "auto"):
        return 1 / n_features
    gamma = in_column_order(gamma, "gamma", columns)
    gamma = per_feature(gamma, "gamma, unless 'scale', 'auto' or None,", n_features, 0)
    return gamma if gamma.ndim else float(gamma)


def _is_among(kernel: Any, names: Collection[str]) -> bool:
    return isinstance(kernel, str) and kernel in names


def has_gamma(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel not in (*POINTWISE_NAMES, "linear", "cosine")


def resolve_kernel(
    kernel: Any, gamma: Any, n_features: int, reduce: Reduce, columns: list[Any] | None
) -> Kernel:
    """For random features: a copy of the kernel, and gamma in numbers.

    Only ``gamma="scale"`` calls ``reduce``. ``columns`` names the features, for the parameters
    that are pandas objects.
    """
    if not (isinstance(kernel, kernels.Kernel) or _is_among(kernel, FEATURE_NAMES)):
        raise unsupported(kernel)
    gamma = _resolve_gamma(gamma, kernel, n_features, reduce, columns)
    return Kernel(_kernel_in_column_order(kernel, columns), gamma, n_features)


def resolve_machine_kernel(
    kernel: Any,
    gamma: Any,
    degree: Any,
    coef0: Any,
    n_features: int,
    reduce: Reduce,
    columns: list[Any] | None,
) -> Kernel:
    """The same for a kernel machine, which takes any kernel that is positive definite."""
    degree = check_real(degree, "degree", 0, MAX_POWER, ends="[]")
    coef0 = check_real(coef0, "coef0", -np.inf, ends="()")
    names = sorted([*FEATURE_NAMES, *PAIRWISE_NAMES])
    if not (isinstance(kernel, kernels.Kernel) or _is_among(kernel, names)):
        raise ValueError(
            f"The kernel {kernel!r} is not supported. Supported are the names "
            f"{', '.join(map(repr, names))}, and the positive definite kernel objects of "
            "sklearn.gaussian_process.kernels and sklearn_triplespin.kernels."
        )
    if _is_among(kernel, ("poly", "polynomial")) and (coef0 < 0 or degree % 1):
        raise ValueError(
            f"kernel='poly' with degree={degree} and coef0={coef0} is not positive definite. "
            "Use a whole degree, and a coef0 of 0 or more."
        )
    gamma = _resolve_gamma(gamma, kernel, n_features, reduce, columns)
    if _is_among(kernel, PAIRWISE_NAMES):
        gamma = check_real(gamma, "gamma", 0)
    own = _kernel_in_column_order(kernel, columns)
    return _definite(Kernel(own, gamma, n_features, degree, coef0))


def definite_kernel(kernel: Any, n_features: int, columns: list[Any] | None) -> Kernel:
    """The same for a Gaussian process, which takes only objects."""
    return _definite(Kernel(_kernel_in_column_order(kernel, columns), 0.0, n_features))


def _definite(kernel: Kernel) -> Kernel:
    if flaw := first_flaw(kernel.expression, kernel.n_features):
        raise ValueError(f"The kernel {shown(kernel.kernel)} is not positive definite: {flaw}.")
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
    elif kernel in POINTWISE_NAMES:
        warn(f"gamma is ignored, as kernel={kernel!r} has no such coefficient. Leave gamma out.")


def _has_noise(kernel: Any) -> bool:
    return isinstance(kernel, kernels.WhiteKernel) or any(map(_has_noise, _operands(kernel)))


def noise_level(kernel: Any) -> float:
    """The sum of the WhiteKernel terms, or NaN if one lies within a product or a power."""
    if isinstance(kernel, kernels.Sum):
        return noise_level(kernel.k1) + noise_level(kernel.k2)
    if isinstance(kernel, MapsRows):
        return noise_level(kernel.kernel)
    if isinstance(kernel, kernels.WhiteKernel):
        return float(kernel.noise_level)
    return np.nan if _has_noise(kernel) else 0.0


def is_noise_level(alpha: Any, kernel: Any) -> bool:
    return np.allclose(alpha, noise_level(kernel), rtol=_SAME_NOISE, atol=0)


def warn_of_noise(kernel: Any, remedy: str) -> None:
    if _has_noise(kernel):
        warn(f"The WhiteKernel is ignored, as noise is no part of a kernel between rows. {remedy}")
