"""The register of kernels, and the components of scikit-learn's.

A kernel class of ours is a subclass in kernels.py, with ``_gram`` and ``_components``.
One of scikit-learn's is a function here, under ``components_of``. A name is an entry in
``NAMED``, beside the kernel that it stands for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.gaussian_process import kernels

from .._backend import Activation
from .._utils.typing import Array
from .components import Component, Frequencies
from .periodic import SHORTEST_LENGTH_SCALE
from .scale import Reduce, squared_euclidean_gamma

Rule = Callable[[Any, int], list[Component]]
_R = TypeVar("_R", bound=Rule)
_RULES: dict[type, Rule] = {}
_MAX_COMPONENTS = 4096


class NamedKernel(NamedTuple):
    """What a name stands for: the kernel for a given gamma, and the rule for "scale"."""

    make: Callable[[Array | float], Any]
    scale_gamma: Callable[[Reduce, int], float] = squared_euclidean_gamma
    takes_gamma: bool = True


NAMED: dict[str, NamedKernel] = {}


def components_of(kind: type) -> Callable[[_R], _R]:
    """Registers a function of a kernel of exactly this type, and the number of features."""

    def register(rule: _R) -> _R:
        _RULES[kind] = rule
        return rule

    return register


def shown(kernel: object) -> str:
    with np.errstate(invalid="ignore"):  # a constant shows itself as a square
        return repr(kernel)


def unsupported(kernel: object, reason: str = "") -> ValueError:
    """The error to raise, which lists what is supported."""
    types = [kind.__name__ for kind in _RULES if kind.__module__.count("._") == 0]
    return ValueError(
        f"The kernel {shown(kernel)} is not supported{reason}. Supported are the names "
        f"{', '.join(map(repr, sorted(NAMED)))} and the objects {', '.join(sorted(types))}, with "
        "weights of 0 or more, and in products and powers only constants and "
        "shift-invariant kernels."
    )


def decompose(kernel: Any, n_features: int) -> list[Component]:
    """The kernel as a sum. It is found by its exact type: a subclass may compute another."""
    if type(kernel) not in _RULES:
        raise unsupported(kernel, f" (its type is {type(kernel).__name__})")
    components = _RULES[type(kernel)](kernel, n_features)
    for component in components:
        if not 0 <= component.weight < np.inf:
            raise unsupported(
                kernel, f", as it has the negative or not finite weight {component.weight}"
            )
    return components


def per_feature(value: Any, name: str, n_features: int, least: float = -np.inf) -> Array:
    """A finite number, or one for each feature, as an array of no axis or of one."""
    try:
        array = np.array(value, np.float64)
        valid = np.asarray(value).dtype.kind in "iuf" and array.shape in [(), (1,), (n_features,)]
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not (valid and np.isfinite(array).all() and (array >= least).all()):
        floor = "" if least == -np.inf else " above 0" if least else " of 0 or more"
        raise ValueError(
            f"{name} must be a finite number{floor}, or one for each of the {n_features} "
            f"features; got {value!r}."
        )
    return array.reshape(()) if array.size == 1 else array


def _positive(kernel: Any, name: str, n_features: int = 1) -> Array:
    return per_feature(
        getattr(kernel, name), f"{type(kernel).__name__}'s {name}", n_features, 1e-300
    )


def matern_radius(nu: float) -> Callable[[np.random.RandomState, int], Array]:
    """Draws the factors that turn Gaussian vectors into Student's t, with 2 nu degrees."""
    return lambda rng, size: np.sqrt(2 * nu / np.maximum(rng.chisquare(2 * nu, size), 1e-200))


@components_of(kernels.RBF)
def _rbf(kernel: Any, n_features: int) -> list[Component]:
    return [Component((Frequencies(1 / _positive(kernel, "length_scale", n_features)),))]


@components_of(kernels.Matern)
def _matern(kernel: Any, n_features: int) -> list[Component]:
    radius = None if kernel.nu == np.inf else matern_radius(float(_positive(kernel, "nu")))
    return [Component((Frequencies(1 / _positive(kernel, "length_scale", n_features), radius),))]


@components_of(kernels.RationalQuadratic)
def _rational_quadratic(kernel: Any, n_features: int) -> list[Component]:
    alpha = float(_positive(kernel, "alpha"))

    def radius(rng: np.random.RandomState, size: int) -> Array:
        return np.sqrt(rng.gamma(alpha, 1 / alpha, size))

    return [Component((Frequencies(1 / _positive(kernel, "length_scale"), radius),))]


@components_of(kernels.ExpSineSquared)
def _exp_sine_squared(kernel: Any, n_features: int) -> list[Component]:
    if n_features != 1:
        raise unsupported(
            kernel,
            f" on {n_features} features, as ExpSineSquared is positive definite in one "
            "dimension only. Pass it one column, or use SpectralMixture",
        )
    fundamental = 2 * np.pi / float(_positive(kernel, "periodicity"))
    length_scale = float(_positive(kernel, "length_scale"))
    if length_scale < SHORTEST_LENGTH_SCALE:
        raise unsupported(kernel, f", as its length_scale is below {SHORTEST_LENGTH_SCALE}")
    return [Component((Frequencies(fundamental, periodic_length=length_scale),))]


@components_of(kernels.DotProduct)
def _dot_product(kernel: Any, n_features: int) -> list[Component]:
    sigma = float(per_feature(kernel.sigma_0, "DotProduct's sigma_0", 1))
    return [Component(weight=sigma * sigma), Component((Frequencies(),), Activation.LINEAR)]


@components_of(kernels.ConstantKernel)
def _constant(kernel: Any, n_features: int) -> list[Component]:
    return [Component(weight=float(per_feature(kernel.constant_value, "constant_value", 1)))]


@components_of(kernels.WhiteKernel)
def _white(kernel: Any, n_features: int) -> list[Component]:
    """Noise is 0 between any two samples, so it has no features."""
    return []


@components_of(kernels.Sum)
def _sum(kernel: Any, n_features: int) -> list[Component]:
    return decompose(kernel.k1, n_features) + decompose(kernel.k2, n_features)


@components_of(kernels.Product)
def _product(kernel: Any, n_features: int) -> list[Component]:
    return multiply(kernel, decompose(kernel.k1, n_features), decompose(kernel.k2, n_features))


def multiply(kernel: Any, lefts: list[Component], rights: list[Component]) -> list[Component]:
    """The product of two sums. An error names ``kernel``."""
    if len(lefts) * len(rights) > _MAX_COMPONENTS:
        raise unsupported(kernel, f", as it expands to more than {_MAX_COMPONENTS} terms")
    components = []
    for left in lefts:
        for right in rights:
            if (product := left.times(right)) is None:
                raise unsupported(kernel, ", as a factor is not shift-invariant")
            components += product
    return components
