"""The user's M and order, checked and made ready."""

import math
from typing import Any

import numpy as np

from .._sensing.matrix import Matrix
from .._structured import MAX_ROWS
from .._utils.parameters import check_int
from .distributions import BOUNDED, base_width
from .matrix import MAX_ORDER

_DEFAULT_WIDTH = 100
_MAX_OPERATOR_ENTRIES = 2**28
# The most columns of R, and of their products, whose positions fit 64 bits.
_MAX_COLUMNS, _MAX_PRODUCTS = 2**36, 2**48


def fixed_factor(mixing: Any, n_components: Any) -> tuple[Any, tuple[int, int], float]:
    """M / |M|, or None for the identity; its shape; and its stable rank."""
    width = None if n_components is None else check_int(n_components, "n_components", 1, MAX_ROWS)
    if mixing is None:
        width = width or _DEFAULT_WIDTH
        return None, (width, width), float(width)
    M = Matrix(mixing, "mixing")
    if width not in (None, M.shape[0]):
        raise ValueError(
            f"n_components={width} differs from the {M.shape[0]} rows of mixing. Leave it at None."
        )
    if not M.explicit:
        check_int(math.prod(M.shape), "The size of a mixing operator", 1, _MAX_OPERATOR_ENTRIES)
        dense = np.hstack(list(M.short_side()))
        M = Matrix(dense.T if M.shape[0] <= M.shape[1] else dense, "mixing")
    return M.A / M.frobenius_norm(), M.shape, M.stable_rank()


def check_order(value: Any, distribution: str, n_features: int) -> int:
    order = check_int(value, "order", 1, MAX_ORDER)
    check_int(n_features, "n_features", 1, _MAX_PRODUCTS if order > 1 else _MAX_COLUMNS)
    if order > 1 and distribution not in BOUNDED:
        raise ValueError(
            f"order={order} needs a bounded distribution, one of {BOUNDED}; got {distribution!r}."
        )
    if (count := math.comb(p := base_width(n_features, order), order)) != n_features:
        raise ValueError(
            f"order={order} needs one feature for each set of {order} columns, such as "
            f"{count} for {p} columns, but X has {n_features} features."
        )
    return order
