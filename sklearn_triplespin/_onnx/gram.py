"""The exact kernels. Each rule gives the Gram matrix of some Pairs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .._features import ResolvedKernel
from .._features.mixture import Mixture
from .._features.named import DistanceKernel
from .._kernels.parse import PairwiseKernel
from .._utils.typing import Array
from .functions import arctan2, clip, cos, polynomial, squared_lengths
from .pairs import CHI_SQUARED, SQUARED, Pairs, products, sum_over_features

# Far below any distance between directions, and its square is a normal float64.
_TINY = 1e-150


def gram(pairs: Pairs, kernel: Any) -> str:
    """The rule is found by the exact type, because a subclass may compute another kernel."""
    if type(kernel) not in RULES:
        raise ValueError(
            f"The kernel {kernel!r} cannot be exported to ONNX, because it is computed by a "
            "Python function that has no form in standard operators. Use a built-in kernel "
            "other than Pointwise."
        )
    return RULES[type(kernel)](pairs, kernel)


def _decay(pairs: Pairs, exponents: str, rate: float = 1.0) -> str:
    return pairs.graph("Exp", pairs.graph.scale(exponents, -rate))


def gaussian(pairs: Pairs, scales: Array | float) -> str:
    """exp(-|scales * (x - y)|^2 / 2)."""
    return _decay(pairs, pairs.squared_distances(scales), 0.5)


def _inverse_length(kernel: Any) -> Array:
    return 1 / np.squeeze(np.asarray(kernel.length_scale, np.float64))


def _rbf(pairs: Pairs, kernel: Any) -> str:
    return gaussian(pairs, _inverse_length(kernel))


def _matern(pairs: Pairs, kernel: Any) -> str:
    """For nu = p + 1/2, a polynomial of degree p times an exponential."""
    if kernel.nu == np.inf:
        return _rbf(pairs, kernel)
    if kernel.nu % 1 != 0.5:
        raise ValueError(
            f"The exact kernel {kernel!r} cannot be exported to ONNX, which has no Bessel "
            "function. Use a nu of 0.5, 1.5, 2.5 and so on, or give n_components as an int."
        )
    graph, p = pairs.graph, int(kernel.nu)
    scales = (2 * kernel.nu) ** 0.5 * _inverse_length(kernel)
    r = graph("Sqrt", pairs.squared_distances(scales)) if p else pairs.distances(scales)
    terms = [graph.tensor(2**i * math.comb(p, i) / math.perm(2 * p, i)) for i in range(p + 1)]
    return graph("Mul", polynomial(graph, r, terms), _decay(pairs, r))


def _rational_quadratic(pairs: Pairs, kernel: Any) -> str:
    graph, alpha = pairs.graph, float(kernel.alpha)
    squares = graph.scale(pairs.squared_distances(_inverse_length(kernel)), 0.5 / alpha)
    return graph("Pow", graph("Add", squares, 1.0), -alpha)


def _exp_sine_squared(pairs: Pairs, kernel: Any) -> str:
    sines = pairs.graph("Sin", pairs.distances(np.pi / kernel.periodicity))
    return _decay(pairs, pairs.graph("Mul", sines, sines), 2 / kernel.length_scale**2)


def _dot_product(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph("Add", pairs.products(), float(kernel.sigma_0) ** 2)


def _sum(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph("Add", gram(pairs, kernel.k1), gram(pairs, kernel.k2))


def _product(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph("Mul", gram(pairs, kernel.k1), gram(pairs, kernel.k2))


def _exponentiation(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph("Pow", gram(pairs, kernel.kernel), float(kernel.exponent))


def _distance_kernel(pairs: Pairs, kernel: DistanceKernel) -> str:
    distances = {
        ("euclidean", 2): pairs.squared_distances,
        ("euclidean", 1): pairs.distances,
        ("cityblock", 1): pairs.manhattan_distances,
    }[kernel.metric, kernel.power]
    return _decay(pairs, distances(kernel.scales))


def _pairwise(pairs: Pairs, kernel: PairwiseKernel) -> str:
    graph = pairs.graph
    if kernel.kernel == "linear":
        return pairs.products()
    if kernel.kernel == "cosine":
        return products(graph, *pairs.directions())
    if kernel.kernel == "chi2":
        return _decay(pairs, sum_over_features(graph, pairs.x, pairs.y, CHI_SQUARED), kernel.gamma)
    base = graph("Add", graph.scale(pairs.products(), kernel.gamma), float(kernel.coef0))
    return graph("Pow", base, float(kernel.degree))


def _angles(pairs: Pairs) -> str:
    """From the chords to a direction and to its opposite. A zero row is at a right angle."""
    graph, (u, v) = pairs.graph, pairs.directions()
    squares = (sum_over_features(graph, u, w, SQUARED) for w in (v, graph("Neg", v)))
    near, far = (graph("Max", graph("Sqrt", square), _TINY) for square in squares)
    return graph.scale(arctan2(graph, near, far), 2)


def angular(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph("Sub", 1.0, pairs.graph.scale(_angles(pairs), 2 / np.pi))


def arc_cosine(pairs: Pairs, kernel: Any) -> str:
    graph, theta = pairs.graph, _angles(pairs)
    J = rest = graph("Sub", np.pi, theta)
    if kernel.degree:
        cosine, sine = cos(graph, theta), graph("Sin", theta)
        J = graph("Add", sine, graph("Mul", rest, cosine))
        if kernel.degree == 2:  # 3 sin cos + rest (1 + 2 cos^2)
            J = graph("Add", rest, graph("Mul", cosine, graph("Sum", sine, J, J)))
        sizes = [squared_lengths(graph, z) for z in (pairs.x, pairs.y)]
        sizes = [graph("Sqrt", size) for size in sizes] if kernel.degree == 1 else sizes
        J = graph("Mul", J, products(graph, *sizes))
    return graph.scale(J, 1 / np.pi)


def erf(pairs: Pairs, kernel: Any) -> str:
    graph = pairs.graph

    def shrunk(z: str) -> str:
        z = graph.scale(z, kernel.scale)
        return graph("Div", z, graph("Sqrt", graph("Add", squared_lengths(graph, z), 0.5)))

    sine = clip(graph, products(graph, shrunk(pairs.x), shrunk(pairs.y)), 1.0)
    cosine = graph("Sqrt", graph("Sub", 1.0, graph("Mul", sine, sine)))
    return graph.scale(arctan2(graph, sine, cosine), 2 / np.pi)


def _peaks(pairs: Pairs, mixture: Mixture) -> list[str]:
    graph = pairs.graph
    return [
        graph.scale(graph("Mul", gaussian(pairs, scales), cos(graph, pairs.phases(mean))), weight)
        for weight, mean, scales in zip(*mixture, strict=True)
    ]


def spectral_mixture(pairs: Pairs, kernel: Any) -> str:
    return pairs.graph.total(_peaks(pairs, kernel._mixture(pairs.rows.shape[1])))


def non_stationary_mixture(pairs: Pairs, kernel: Any) -> str:
    graph, (mixture, envelopes) = pairs.graph, kernel._mixture(pairs.rows.shape[1])
    terms = zip(_peaks(pairs, mixture), envelopes, strict=True)
    return graph.scale(graph.total([graph("Mul", k, pairs.envelopes(e)) for k, e in terms]), 4)


# onnx.py adds the classes of kernels.py, which lies above this package.
RULES: dict[type, Callable[[Pairs, Any], str]] = {
    ResolvedKernel: lambda pairs, kernel: gram(pairs, kernel.function()),
    DistanceKernel: _distance_kernel,
    PairwiseKernel: _pairwise,
    kernels.RBF: _rbf,
    kernels.Matern: _matern,
    kernels.RationalQuadratic: _rational_quadratic,
    kernels.ExpSineSquared: _exp_sine_squared,
    kernels.DotProduct: _dot_product,
    kernels.ConstantKernel: lambda pairs, kernel: pairs.constant(kernel.constant_value),
    kernels.WhiteKernel: lambda pairs, kernel: pairs.constant(0),
    kernels.Sum: _sum,
    kernels.Product: _product,
    kernels.Exponentiation: _exponentiation,
}
