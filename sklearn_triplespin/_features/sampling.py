"""Shares the width among the components of a kernel's spectrum, and draws a Term for each."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Activation
from .._kernels.maps import Chain, mapped_width
from .._kernels.parse import Kernel
from .._kernels.spectrum import Component, Frequencies
from .._structured import StructuredMatrix, block_size, check_layout, resolve_block_rows
from .._structured.families import DENSE
from .._utils.parameters import warn
from .._utils.typing import Array
from .feature_map import FeatureMap, Projection, Term

# Weights alone decide, unless they leave a component less than this fraction of an even share.
_LEAST_SHARE = 0.5
# The fractions of the width that otherwise go by weight, evenly, and by bandwidth. The first
# keeps the Gram matrix's error within sqrt(8) times its least, however many components there are.
_BY_WEIGHT, _EVENLY, _BY_BANDWIDTH = 0.125, 0.75, 0.125
# Below this fraction of the largest variance, a component drowns in a solver's rounding.
_NEGLIGIBLE = 1e-12
# Heavy tails are cut here: such a frequency already tells all distinct points apart.
_LARGEST_RADIUS = 1e15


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
    bandwidths = np.where(matters, [c.bandwidth for c in components], 0.0)
    evenly = np.where(matters, 1.0, 0.0)
    if not 0 < bandwidths.sum() < np.inf:
        bandwidths = evenly
    return (
        _BY_WEIGHT * weights / weights.sum()
        + _EVENLY * evenly / evenly.sum()
        + _BY_BANDWIDTH * bandwidths / bandwidths.sum()
    )


def _share_width(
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


class Sampler(NamedTuple):
    """Draws terms with the user's structure and random state."""

    structure: str
    block_rows: object
    n_features: int
    rng: np.random.RandomState

    def draw(self, kernel: Kernel, width: int) -> FeatureMap:
        """Random features that estimate ``kernel.gram``."""
        spectrum = kernel.spectrum
        widths = [self._width(part.maps) for c in spectrum for part in c.frequencies]
        resolve_block_rows(self.block_rows, block_size(max(widths, default=self.n_features)))
        shares = _share_width(spectrum, width, self.rng)
        return FeatureMap([self._term(component, share) for component, share in shares], width)

    def _width(self, maps: Chain) -> int:
        return mapped_width(maps, self.n_features)

    def _term(self, component: Component, width: int) -> Term:
        f = component.f
        n_rows = f.n_rows(width) if isinstance(f, Activation) else width
        for part in component.frequencies:  # before anything large is drawn
            structure = "gaussian" if part.cauchy or part.harmonics else self.structure
            check_layout(structure, n_rows, self._width(part.maps), self.block_rows)
        continuous = [part for part in component.frequencies if not part.harmonics]
        projections, row_weights = [], []
        for maps in dict.fromkeys(part.maps for part in continuous):
            own = tuple(part for part in continuous if part.maps == maps)
            drawn = self._replace(n_features=self._width(maps))._projections(own, n_rows)
            projections += [projection._replace(maps=maps) for projection in drawn]
        for part in component.frequencies:
            if part.harmonics:
                harmonics, weights = part.harmonics(self.rng, n_rows)
                multiples = self._multiples(float(part.scales), harmonics)
                projections.append(multiples._replace(maps=part.maps))
                row_weights.append(weights)
        # A cosine's mean square is 1/2.
        gain = 2 if f is Activation.FOURIER and not component.is_constant else 1
        mean, envelope = (
            np.empty(0)
            if vector is None
            else np.full(self._width(component.maps), vector, np.float64)
            for vector in (component.mean, component.envelope)
        )
        return Term(
            projections=projections,
            f=f,
            width=width,
            amplitude=(gain * component.weight * component.normalisation / width) ** 0.5,
            phase=self.rng.uniform(0, 2 * np.pi),
            mean=mean,
            envelope=envelope,
            row_amplitudes=np.prod(row_weights, axis=0) ** 0.5 if row_weights else np.empty(0),
            maps=component.maps,
        )

    def _multiples(self, fundamental: float, harmonics: Array) -> Projection:
        """One feature times each harmonic, which stays an integer so that float32 is exact."""
        matrix = StructuredMatrix.draw("gaussian", len(harmonics), 1, self.block_rows, self.rng)
        matrix.gaussians[...] = 1
        return Projection(matrix, fundamental, harmonics.astype(np.float32), np.empty(0))

    def _projections(self, frequencies: tuple[Frequencies, ...], n_rows: int) -> list[Projection]:
        """Independent Gaussians add up to one, so most products need one matrix."""
        rng, projections = self.rng, []
        isotropic: list[tuple[float, Array]] = []
        fixed: list[Array] = []
        for part in frequencies:
            radii = np.ones(n_rows) if part.radius is None else part.radius(rng, n_rows)
            radii = np.minimum(radii, _LARGEST_RADIUS)
            if not part.cauchy and np.ndim(part.scales) == 0:
                isotropic.append((float(part.scales), radii))
            elif not part.cauchy and part.radius is None:
                fixed.append(np.asarray(part.scales))
            else:
                projections.append(self._projection(part.scales, radii, part.cauchy))
        if isotropic:
            largest = max(scale for scale, _ in isotropic)
            radii = np.hypot.reduce([r * (s / (largest or 1)) for s, r in isotropic])
            if fixed and np.ptp(radii) == 0:
                fixed.append(np.full(self.n_features, largest * radii[0]))
            else:
                projections.append(self._projection(largest, radii))
        if fixed:
            projections.append(self._projection(np.hypot.reduce(fixed), np.ones(n_rows)))
        return projections

    def _projection(self, scales: Array | float, radii: Array, cauchy: bool = False) -> Projection:
        """Onto a row ``radius * scales * g`` for each radius, with g Gaussian or Cauchy."""
        structure = "gaussian" if cauchy else self.structure
        # The ripple, a slight fixed unevenness of one diagonal, keeps the entries of a
        # Hadamard matrix off a lattice, on which the features would be periodic.
        matrix = StructuredMatrix.draw(
            structure, len(radii), self.n_features, self.block_rows, self.rng, ripple=True
        )
        for row in matrix.gaussians if cauchy else ():  # a ratio of Gaussians is Cauchy
            row /= np.maximum(np.abs(self.rng.standard_normal(len(row))), 1 / _LARGEST_RADIUS)
        lengths = (radii * matrix.gaussian_lengths(self.rng)).astype(np.float32)
        largest = float(np.max(scales))
        relative = np.divide(scales, largest or 1) if np.ndim(scales) else np.empty(0)
        return Projection(matrix, largest, lengths, relative)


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
