"""From a kernel's name or object to its expression."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process import kernels

from .._backend import Activation
from .._utils.arrays import require_no_overflow
from .._utils.state import read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, State
from .expression import (
    MAX_POWER,
    Constant,
    CosineSimilarity,
    Dot,
    Expression,
    Foreign,
    Mapped,
    Noise,
    PointwiseGaussian,
    Power,
    Product,
    Radial,
    Scaling,
    Sum,
    all_nodes,
    first_flaw,
    first_maps,
    without_first_maps,
)
from .maps import RowMap
from .pairs import ArrayPairs, Distance
from .profiles import (
    RADIAL_NAMES,
    Exponential,
    Gaussian,
    Matern,
    Periodic,
    Profile,
    RationalQuadratic,
)
from .spectrum import Component, NoSpectrumError

# The names that take no gamma, and the function that their features apply.
POINTWISE_NAMES = {"angular": Activation.SIGN, "arccos": Activation.RAMP}
FEATURE_NAMES = sorted([*RADIAL_NAMES, *POINTWISE_NAMES])
# Those of SVC and KernelRidge that only the kernel machines take.
PAIRWISE_NAMES = ("linear", "poly", "polynomial", "cosine", "chi2")


class HasExpression:
    """A kernel object that states its own expression, as those of kernels.py do."""

    def _expression(self, n_features: int) -> Expression:
        """Checks the parameters."""
        raise NotImplementedError


class MapsRows(HasExpression):
    """A kernel object that gives the rows' images to another, its ``kernel``."""

    kernel: Any

    def _map(self, n_features: int) -> RowMap:
        """Checks the parameters."""
        raise NotImplementedError

    def _expression(self, n_features: int) -> Expression:
        row_map = self._map(n_features)
        return Mapped(row_map, _parse(self.kernel, row_map.width))


def shown(kernel: object) -> str:
    with np.errstate(invalid="ignore"):  # a constant shows itself as a square
        return repr(kernel)


def unsupported(kernel: object, reason: str = "") -> ValueError:
    """The error for a kernel without random features, which lists those that have them."""
    # Only the transformer shows this for a name, and only it takes "learn".
    names = FEATURE_NAMES if isinstance(kernel, kernels.Kernel) else [*FEATURE_NAMES, "learn"]
    return ValueError(
        f"The kernel {shown(kernel)} is not supported{f', as {reason}' if reason else ''}. "
        f"Supported are the names {', '.join(map(repr, names))}, the objects "
        f"{', '.join(kind.__name__ for kind in _RULES)}, and those of sklearn_triplespin.kernels "
        "such as SpectralMixture, with weights of 0 or more, and in products and powers only "
        "constants and shift-invariant kernels."
    )


def per_feature(
    value: Any, name: str, n_features: int, least: float = -np.inf, finite: bool = True
) -> Array:
    """A number, or one for each feature, as an array of no axis or of one."""
    try:
        array = np.array(value, np.float64)
        valid = np.asarray(value).dtype.kind in "iuf" and array.shape in [(), (1,), (n_features,)]
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not (valid and (array >= least).all() and (np.isfinite(array).all() or not finite)):
        floor = "" if least == -np.inf else " above 0" if least else " of 0 or more"
        choice = f", or one for each of the {n_features} features" if n_features > 1 else ""
        raise ValueError(f"{name} must be a finite number{floor}{choice}; got {value!r}.")
    return array.reshape(()) if array.size == 1 else array


def _number(kernel: Any, name: str, least: float = -np.inf, finite: bool = True) -> float:
    title = f"{type(kernel).__name__}'s {name}"
    return float(per_feature(getattr(kernel, name), title, 1, least, finite))


def _radial(kernel: Any, n_features: int, profile: Profile) -> Radial:
    """An infinite length scale has exact values, though no spectrum."""
    title = f"{type(kernel).__name__}'s length_scale"
    lengths = per_feature(np.squeeze(kernel.length_scale), title, n_features, finite=False)
    return Radial(Scaling(length_scales=lengths), Distance.EUCLIDEAN, profile)


def _matern(kernel: Any, n_features: int) -> Radial:
    nu = _number(kernel, "nu", least=1e-300, finite=False)
    return _radial(kernel, n_features, {0.5: Exponential(), np.inf: Gaussian()}.get(nu, Matern(nu)))


def _exp_sine_squared(kernel: Any, n_features: int) -> Radial:
    to_angles = Scaling(2 * np.pi, _number(kernel, "periodicity", finite=False))
    profile = Periodic(_number(kernel, "length_scale", finite=False))
    return Radial(to_angles, Distance.EUCLIDEAN, profile)


def _dot_product(kernel: Any, n_features: int) -> Sum:
    sigma = _number(kernel, "sigma_0")
    return Sum((Constant(sigma * sigma), Dot()))


# The expression of each of scikit-learn's classes, from a kernel k and the number of features d.
_RULES: dict[type, Callable[[Any, int], Expression]] = {
    kernels.ConstantKernel: lambda k, d: Constant(_number(k, "constant_value")),
    kernels.DotProduct: _dot_product,
    kernels.ExpSineSquared: _exp_sine_squared,
    kernels.Exponentiation: lambda k, d: Power(_parse(k.kernel, d), _number(k, "exponent")),
    kernels.Matern: _matern,
    kernels.Product: lambda k, d: Product(_parse(k.k1, d), _parse(k.k2, d)),
    kernels.RBF: lambda k, d: _radial(k, d, Gaussian()),
    kernels.RationalQuadratic: lambda k, d: _radial(k, 1, RationalQuadratic(_number(k, "alpha"))),
    kernels.Sum: lambda k, d: Sum((_parse(k.k1, d), _parse(k.k2, d))),
    kernels.WhiteKernel: lambda k, d: Noise(k.noise_level),
}


def _parse(kernel: Any, n_features: int) -> Expression:
    """An object is known by its exact type, as a subclass may compute another kernel."""
    kind = type(kernel)
    if kind in _RULES:
        return _RULES[kind](kernel, n_features)
    if isinstance(kernel, HasExpression) and vars(kind).keys() & {"_expression", "_map"}:
        return kernel._expression(n_features)
    return _foreign(kernel, n_features)


def _pairwise_flaw(kernel: Any) -> str | None:
    options = kernel.pairwise_kernels_kwargs or {}
    if kernel.metric in ("sigmoid", "additive_chi2"):
        return f"{kernel.metric!r} is indefinite. Use another metric"
    if kernel.metric in ("poly", "polynomial") and (
        options.get("coef0", 1) < 0 or options.get("degree", 3) % 1
    ):
        return "a polynomial needs a whole degree, and a coef0 of 0 or more"
    if kernel.metric not in ("linear", "cosine") and kernel.gamma < 0:
        return "gamma must be 0 or more"
    return None


def _foreign(kernel: Any, n_features: int) -> Foreign:
    """Judged as the class whose ``__call__`` it has. One that computes its own is trusted."""
    owner = next(kind for kind in type(kernel).__mro__ if "__call__" in vars(kind))
    if owner in _RULES:
        same = _RULES[owner](kernel, n_features)
        return Foreign(kernel, first_flaw(same, n_features), same.has_every_power())
    if owner is kernels.PairwiseKernel:
        powers_are_definite = callable(kernel.metric) or kernel.metric in (
            "rbf",
            "laplacian",
            "chi2",
        )
        return Foreign(kernel, _pairwise_flaw(kernel), powers_are_definite)
    if owner is kernels.CompoundKernel:
        flaw = "a CompoundKernel is a stack of kernels. Use one of them, or their sum"
        return Foreign(kernel, flaw, powers_are_definite=False)
    return Foreign(kernel, powers_are_definite=not issubclass(owner, HasExpression))


@dataclass(frozen=True)
class Kernel:
    """An estimator's ``kernel_``, a name or an object, with the numbers that a name takes."""

    kernel: Any
    gamma: Array | float
    n_features: int
    degree: float = 3.0
    coef0: float = 1.0
    # If given, the part of the kernel that this stands for, which sees mapped rows.
    part: Expression | None = None

    @classmethod
    def from_state(cls, state: State, is_machine: bool = False) -> "Kernel":
        """A kernel machine's state may have more names, and has a polynomial's numbers."""
        kernel, n_features = state.get("kernel_"), read_int(state, "n_features_in_", 1)
        if not isinstance(kernel, kernels.Kernel):
            names = [*FEATURE_NAMES, *PAIRWISE_NAMES] if is_machine else FEATURE_NAMES
            kernel = read_choice(state, "kernel_", names)
        gamma: Array | float
        if isinstance(state.get("gamma_"), np.ndarray) and kernel not in PAIRWISE_NAMES:
            gamma = read_array(state, "gamma_", (n_features,), np.float64)
        else:
            gamma = read_float(state, "gamma_", 0)
        if not is_machine:
            return cls(kernel, gamma, n_features)
        degree, coef0 = read_float(state, "_degree", 0), read_float(state, "_coef0")
        require(degree <= MAX_POWER, "'_degree' is too large")
        return cls(kernel, gamma, n_features, degree, coef0)

    @property
    def name(self) -> str | None:
        return self.kernel if isinstance(self.kernel, str) else None

    @property
    def takes_sparse(self) -> bool:
        """Whether ``gram`` leaves sparse rows sparse."""
        return self.name not in POINTWISE_NAMES if self.name else bool(first_maps(self.expression))

    def split(self) -> "tuple[RowMap, Kernel] | None":
        """If it sees the rows only through one map: that map, and the kernel of the images."""
        if len(maps := first_maps(self.expression)) != 1:
            return None
        row_map, part = maps.pop(), without_first_maps(self.expression)
        return row_map, replace(self, n_features=row_map.width, part=part)

    @cached_property
    def expression(self) -> Expression:
        name, gamma = self.name, self.gamma
        if name is None:
            return self.part or _parse(self.kernel, self.n_features)
        if name in RADIAL_NAMES:
            radial = RADIAL_NAMES[name]
            scales = radial.factor * (gamma**0.5 if radial.profile.takes_squares else gamma)
            return Radial(Scaling(scales), radial.metric, radial.profile)
        if name in POINTWISE_NAMES:
            return PointwiseGaussian(POINTWISE_NAMES[name])
        if name == "chi2":
            return Radial(Scaling(gamma), Distance.CHI_SQUARED, Exponential())
        if name in ("poly", "polynomial"):
            return Power(Sum((Dot(float(gamma)), Constant(self.coef0))), self.degree)
        return Dot() if name == "linear" else CosineSimilarity()

    @cached_property
    def spectrum(self) -> list[Component]:
        """What random features estimate. Raises ValueError if there are none."""
        expression = self.expression
        if self.name in PAIRWISE_NAMES and self.name != "linear":  # at any degree
            raise unsupported(self.kernel)
        for node, width in all_nodes(expression, self.n_features):
            if isinstance(node, Radial) and (flaw := node.flaw(width)):
                raise unsupported(self.kernel, flaw)
        try:
            return expression.spectrum()
        except NoSpectrumError as error:
            raise unsupported(self.kernel, str(error)) from None

    @cached_property
    def has_features(self) -> bool:
        try:
            _ = self.spectrum
        except ValueError:
            return False
        return True

    def require_features(self) -> None:
        """For a kernel machine, whose remedy is the exact kernel."""
        remedy = "has no random features. Use n_components='auto' or None for the exact kernel."
        try:
            _ = self.spectrum
        except ValueError as error:
            if self.name:
                raise ValueError(f"kernel={self.name!r} {remedy}") from None
            raise ValueError(f"This kernel {remedy} For features: {error}") from None

    def gram(self, X: Data, Y: Data) -> Array:
        """The exact kernel between finite dense or CSR rows, in float64 and without noise."""

        def converted(Z: Data) -> Data:
            Z = Z.astype(np.float64, copy=sp.issparse(Z))  # sparse ones get sorted in place
            return Z.toarray() if sp.issparse(Z) and not self.takes_sparse else Z

        left = converted(X)
        with np.errstate(all="ignore"):
            K = self.expression.gram(ArrayPairs(left, left if Y is X else converted(Y)))
        if self.name in PAIRWISE_NAMES:
            return require_no_overflow(K)
        if not np.isfinite(K).all():
            raise ValueError(
                f"The kernel {shown(self.kernel)} overflows on this data. Scale X down; Matern "
                "also overflows for nu above about 15, where nu=np.inf is close."
            )
        return K
