"""Shares the width among a kernel's components, and draws their terms."""

from typing import NamedTuple

import numpy as np

from .._structured import Activation, StructuredMatrix, block_size, check_layout, resolve_block_rows
from .._typing import Array
from .components import Component, Frequencies
from .terms import Projection, Term

# Heavy tails are cut here: such a frequency already tells all distinct points apart.
_LARGEST_RADIUS = 1e15


def share_width(
    components: list[Component], width: int, rng: np.random.RandomState
) -> list[tuple[Component, int]]:
    """Columns in proportion to weight, and one for all constants, which are exact."""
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
    totals = np.cumsum([0] + [c.weight for c in others])
    ends = np.round(totals / totals[-1] * (width // unit - len(others))).astype(int)
    widths = unit * (1 + np.diff(ends))
    widths[widths.argmax()] += width % unit
    return [*zip(others, widths.tolist(), strict=True), *((c, 1) for c in exact)]


class Sampler(NamedTuple):
    """Draws terms with the user's structure and random state."""

    structure: str
    block_rows: object
    n_features: int
    rng: np.random.RandomState

    def terms(self, components: list[Component], width: int) -> list[Term]:
        resolve_block_rows(self.block_rows, block_size(self.n_features))
        return [self._term(*share) for share in share_width(components, width, self.rng)]

    def _term(self, component: Component, width: int) -> Term:
        f = component.f
        n_rows = f.n_rows(width) if isinstance(f, Activation) else width
        for part in component.frequencies:  # before anything large is drawn
            check_layout(
                "gaussian" if part.cauchy else self.structure,
                n_rows,
                self.n_features,
                self.block_rows,
            )
        projections = self._projections(component.frequencies, n_rows)
        halved = f is Activation.FOURIER and not component.is_constant
        return Term(
            projections,
            f,
            width,
            ((1 + halved) * component.weight * component.gain / width) ** 0.5,
            self.rng.uniform(0, 2 * np.pi),
            *(
                np.empty(0) if vector is None else np.full(self.n_features, vector, np.float64)
                for vector in (component.mean, component.envelope)
            ),
        )

    def _projections(self, frequencies: tuple[Frequencies, ...], n_rows: int) -> list[Projection]:
        """Independent Gaussians add up to one, so most products need one matrix."""
        rng, projections = self.rng, []
        isotropic: list[tuple[float, Array]] = []
        fixed: list[Array] = []
        for scales, radius, cauchy in frequencies:
            radii = (
                np.ones(n_rows)
                if radius is None
                else np.minimum(radius(rng, n_rows), _LARGEST_RADIUS)
            )
            if not cauchy and np.ndim(scales) == 0:
                isotropic.append((float(scales), radii))
            elif not cauchy and radius is None:
                fixed.append(np.asarray(scales))
            else:
                projections.append(self._projection(scales, radii, cauchy))
        if isotropic:
            largest = max(scale for scale, _ in isotropic)
            radii = np.hypot.reduce([r * (s / (largest or 1)) for s, r in isotropic])
            if fixed and np.ptp(radii) == 0:
                fixed.append(np.full(self.n_features, largest * radii[0]))
            else:
                projections.append(self._projection(largest, radii, False))
        if fixed:
            projections.append(self._projection(np.hypot.reduce(fixed), np.ones(n_rows), False))
        return projections

    def _projection(self, scales: Array | float, radii: Array, cauchy: bool) -> Projection:
        structure = "gaussian" if cauchy else self.structure
        matrix = StructuredMatrix.draw(
            structure, len(radii), self.n_features, self.block_rows, self.rng, ripple=True
        )
        for row in matrix.gaussians if cauchy else ():  # a ratio of Gaussians is Cauchy
            row /= np.maximum(np.abs(self.rng.standard_normal(len(row))), 1 / _LARGEST_RADIUS)
        lengths = (radii * matrix.gaussian_lengths(self.rng)).astype(np.float32)
        largest = float(np.max(scales))
        relative = np.divide(scales, largest or 1) if np.ndim(scales) else np.empty(0)
        return Projection(matrix, largest, lengths, relative)
