"""A FeatureMap, term by term as ``_features/feature_map.py`` computes it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._backend import Activation
from .._features import FeatureMap
from .._features.feature_map import Projection, Term
from .._kernels.maps import Chain
from .._utils.arrays import FLOAT64
from .._utils.typing import Array
from .functions import cos, erf, image, nan_unless_finite
from .graph import Graph
from .structured import project


def _squared_ramp(graph: Graph, y: str) -> str:
    ramp = graph("Relu", y)
    return graph("Mul", ramp, ramp)


_POINTWISE: dict[Activation, Callable[[Graph, str], str]] = {
    Activation.LINEAR: lambda graph, y: y,
    Activation.SIGN: lambda graph, y: graph("Sign", y),
    Activation.STEP: lambda graph, y: graph.scale(graph("Add", graph("Sign", y), 1.0), 0.5),
    Activation.RAMP: lambda graph, y: graph("Relu", y),
    Activation.SQUARED_RAMP: _squared_ramp,
    Activation.ERF: erf,
}


def _projection(graph: Graph, x: str, projection: Projection) -> str:
    row_scales = np.multiply(projection.lengths, projection.scale, dtype=np.float64)
    feature_scales = projection.feature_scales if projection.feature_scales.size else 1.0
    return project(graph, x, projection.matrix, row_scales, feature_scales)


def _angle(graph: Graph, x: str, frequency: Array) -> str:
    """frequency.x as a column. Whole turns are dropped in float64, or they would cost digits."""
    double = graph.in_type(FLOAT64)
    angle = double("MatMul", double.convert(x, graph), frequency[:, None])
    return graph.convert(double("Mod", angle, 2 * np.pi, fmod=1), double)


def _waves(graph: Graph, x: str, angles: str, term: Term) -> str:
    """All cosines, then all sines; an odd width ends in one shifted cosine."""
    if term.mean.size:
        angles = graph("Add", angles, _angle(graph, x, term.mean))
    (pairs, odd), parts = divmod(term.width, 2), []
    if pairs:
        paired = graph.columns(angles, 0, pairs) if odd else angles
        parts += [cos(graph, paired), graph("Sin", paired)]
    if odd:
        last = graph.columns(angles, pairs, pairs + 1)
        parts.append(cos(graph, graph("Add", last, float(term.phase))))
    waves = graph.side_by_side(parts)
    if not term.envelope.size:
        return waves
    return graph("Mul", waves, graph.scale(cos(graph, _angle(graph, x, term.envelope)), 2))


def _unscaled_term(graph: Graph, under: Callable[[Chain], str], term: Term) -> str:
    if not isinstance(term.f, Activation):
        raise ValueError(
            f"A kernel that calls a Python function, here Pointwise's f={term.f!r}, cannot be "
            "exported to ONNX. Use a built-in kernel, such as Angular, ArcCosine or Erf."
        )
    x = under(term.maps)
    if not term.projections:
        return nan_unless_finite(graph, graph.tensor(np.ones((1, term.width))), x)
    y = graph.total([_projection(graph, under(p.maps), p) for p in term.projections])
    if term.f is Activation.FOURIER:
        return _waves(graph, x, y, term)
    return nan_unless_finite(graph, _POINTWISE[term.f](graph, y), y)


def _amplitudes(term: Term) -> Array:
    """Of each column."""
    rows = term.row_amplitudes
    if rows.size and term.projections and term.f is Activation.FOURIER:
        return term.amplitude * np.r_[rows[: term.width // 2], rows]
    return np.full(term.width, term.amplitude)


def _unscaled_terms(graph: Graph, x: str, terms: list[Term]) -> list[str]:
    """Those of mapped rows are computed in float64, as the rows may keep large offsets."""
    double = graph.in_type(FLOAT64)

    @cache
    def under(maps: Chain) -> str:
        return image(double, under(maps[:-1]), maps[-1]) if maps else double.convert(x, graph)

    return [
        graph.convert(_unscaled_term(double, under, term), double)
        if any(term.chains)
        else _unscaled_term(graph, lambda maps: x, term)
        for term in terms
    ]


def features(graph: Graph, x: str, feature_map: FeatureMap) -> str:
    unscaled = zip(_unscaled_terms(graph, x, feature_map.terms), feature_map.terms, strict=True)
    return graph.side_by_side([graph.scale(z, _amplitudes(term)) for z, term in unscaled])


def features_times(graph: Graph, x: str, feature_map: FeatureMap, W: Array) -> str:
    """Z W'. The amplitudes join W."""
    unscaled = graph.side_by_side(_unscaled_terms(graph, x, feature_map.terms))
    amplitudes = np.concatenate([_amplitudes(term) for term in feature_map.terms])
    return graph("MatMul", unscaled, (W * amplitudes).T)
