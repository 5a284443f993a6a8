"""Shares the width among a kernel's components."""

import numpy as np

from .._kernels.spectrum import Component
from .._utils.typing import Array

# Weights alone decide, unless they leave a component less than this fraction of an even share.
_LEAST_SHARE = 0.5
# The fractions of the width that otherwise go by weight, evenly, and by bandwidth. The first
# keeps the Gram matrix's error within sqrt(8) times its least, however many components there are.
_BY_WEIGHT, _EVENLY, _BY_BANDWIDTH = 0.125, 0.75, 0.125
# Below this fraction of the largest variance, a component drowns in a solver's rounding.
_NEGLIGIBLE = 1e-12


def _proportions(components: list[Component]) -> Array:
    """Numbers in proportion to which the components get columns.

    Weights alone suit the Gram matrix. A fitted model also has to resolve each component,
    and a rough one takes more columns than a smooth one, however faint it is.
    """
    weights = np.array([c.weight for c in components])
    # Only there is the weight a variance; elsewhere the data's size has a say.
    known = np.array([c.is_shift_invariant for c in components])
    matters = ~known | (weights > _NEGLIGIBLE * weights[known].max(initial=0))
    if weights[matters].min() >= _LEAST_SHARE * weights[matters].mean():
        return weights
    bandwidths = matters * np.array([c.bandwidth for c in components])
    if not 0 < bandwidths.sum() < np.inf:
        bandwidths = matters
    return (
        _BY_WEIGHT * weights / weights.sum()
        + _EVENLY * matters / matters.sum()
        + _BY_BANDWIDTH * bandwidths / bandwidths.sum()
    )


def share_width(
    components: list[Component], width: int, rng: np.random.RandomState
) -> list[tuple[Component, int]]:
    """Columns for each component, and one for all constants, which are exact."""
    constant = Component(weight=sum(c.weight for c in components if c.is_constant))
    others = [c for c in components if c.weight and not c.is_constant]
    if not others:
        return [(constant, width)]
    exact = [constant] if constant.weight else []
    if width < len(others) + len(exact):  # then a random choice keeps it unbiased
        weights = np.array([c.weight for c in others + exact])
        counts = rng.multinomial(width, weights / weights.sum())
        return [
            (c._replace(weight=float(weights.sum() * count / width)), int(count))
            for c, count in zip(others + exact, counts, strict=True)
            if count
        ]
    width -= len(exact)
    unit = 2 if width >= 2 * len(others) else 1  # cosines are best beside their sines
    totals = np.cumsum([0, *_proportions(others)])
    ends = np.round(totals / totals[-1] * (width // unit - len(others))).astype(int)
    widths = unit * (1 + np.diff(ends))
    widths[widths.argmax()] += width % unit
    return [*zip(others, widths.tolist(), strict=True), *((c, 1) for c in exact)]
