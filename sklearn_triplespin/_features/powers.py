"""Powers of kernels: in closed form where there is one, and else as repeated products."""

from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .catalogue import components_of, decompose, multiply, per_feature, unsupported
from .components import Component

# The most factors that a power without a closed form is multiplied out to.
_MAX_POWER = 100


def _closed_form(kernel: Any, power: float, n_features: int) -> Any:
    """A kernel equal to a positive power of this one but for noise, or None."""
    kind, components = type(kernel), decompose(kernel, n_features)
    if all(c.is_constant for c in components):
        return kernels.ConstantKernel(np.float64(sum(c.weight for c in components)) ** power)
    if kind is kernels.Exponentiation:
        inner = _closed_form(kernel.kernel, kernel.exponent, n_features)
        return None if inner is None else _closed_form(inner, power, n_features)
    if kind is kernels.Product:
        factors = [_closed_form(k, power, n_features) for k in (kernel.k1, kernel.k2)]
        return None if None in factors else kernels.Product(*factors)
    if kind is kernels.Sum:
        terms = [k for k in (kernel.k1, kernel.k2) if decompose(k, n_features)]  # not noise
        return _closed_form(terms[0], power, n_features) if len(terms) == 1 else None
    if kind is kernels.Matern and kernel.nu == 0.5:
        return kernels.Matern(np.divide(kernel.length_scale, power), nu=0.5)
    if kind is kernels.RBF or (kind is kernels.Matern and kernel.nu == np.inf):
        return kernels.RBF(np.divide(kernel.length_scale, power**0.5))
    if kind is kernels.RationalQuadratic:
        return kind(np.divide(kernel.length_scale, power**0.5), np.multiply(kernel.alpha, power))
    if kind is kernels.ExpSineSquared:
        return kind(np.divide(kernel.length_scale, power**0.5), kernel.periodicity)
    return None


def _collect(components: list[Component]) -> list[Component]:
    """Adds up like terms, so that (a + b)^n has n + 1 of them and not 2^n."""
    found: dict[tuple[Any, ...], Component] = {}
    for component in components:
        mean = () if component.mean is None else component.mean
        # A mean and its negative give one kernel.
        key = (*sorted(map(id, component.frequencies)), max(tuple(mean), tuple(np.negative(mean))))
        earlier = found[key].weight if key in found else 0
        found[key] = component._replace(weight=earlier + component.weight)
    return list(found.values())


@components_of(kernels.Exponentiation)
def _exponentiation(kernel: Any, n_features: int) -> list[Component]:
    power = float(per_feature(kernel.exponent, "Exponentiation's exponent", 1))
    base = decompose(kernel.kernel, n_features)
    if power < 0:
        raise unsupported(kernel, ", as it is an Exponentiation with a negative exponent")
    if power in (0, 1):
        return base if power else [Component()]
    with np.errstate(over="ignore"):  # decompose refuses what is not finite
        closed = _closed_form(kernel.kernel, power, n_features)
    if closed is not None:
        return decompose(closed, n_features)
    if not power.is_integer() or power > _MAX_POWER:
        raise unsupported(
            kernel, f", as an Exponentiation of this base needs a whole exponent up to {_MAX_POWER}"
        )
    components = base
    for _ in range(int(power) - 1):
        components = _collect(multiply(kernel, components, base))
    return components
