"""Kernels for ``TripleSpinRandomFeatures(kernel=...)`` and for Gaussian processes.

Each is a scikit-learn kernel: call it for the exact Gram matrix, and add or scale it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from ._backend import Activation
from ._kernels.expression import (
    ARC_COSINE_UNITS,
    Constant,
    Expression,
    PointwiseGaussian,
    Product,
    SpectralPeak,
    Sum,
)
from ._kernels.maps import LinearMap, RowMap, Warp
from ._kernels.pairs import ArrayPairs
from ._kernels.parse import HasExpression, MapsRows, per_feature, unsupported
from ._kernels.profiles import Gaussian
from ._utils.arrays import as_dense
from ._utils.parameters import check_int
from ._utils.typing import Array
from ._utils.validation import check_matrix

__all__ = [
    "Angular",
    "ArcCosine",
    "Erf",
    "Mahalanobis",
    "NonStationaryMixture",
    "Pointwise",
    "SpectralMixture",
    "Warped",
]

# The means' automatic bounds, in units of the largest initial mean or scale.
_MEANS_REACH = 10
# The diagonal is cut from Gram matrices of so many rows.
_DIAGONAL_BATCH = 32


def _dense(X: Any) -> Array:
    X = check_matrix(X)
    return np.asarray(X if isinstance(X, np.ndarray) else X.toarray(), np.float64)


class _BaseKernel(HasExpression, Kernel):
    """A subclass gives its ``_expression``. Values, random features and ONNX graphs follow."""

    def _gram(self, X: Array, Y: Array) -> Array:
        return self._expression(X.shape[1]).gram(ArrayPairs(X, Y))

    def _gradient(self, X: Array) -> Array:
        return np.empty((len(X), len(X), 0))

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Compute the Gram matrix, and if asked its gradient by ``theta``."""
        if eval_gradient and Y is not None:
            raise ValueError("The gradient can only be evaluated when Y is None.")
        X = _dense(X)
        Y = X if Y is None else _dense(Y)
        if X.shape[1] != Y.shape[1]:
            raise ValueError(f"X has {X.shape[1]} features, but Y has {Y.shape[1]}.")
        return (self._gram(X, Y), self._gradient(X)) if eval_gradient else self._gram(X, Y)

    def diag(self, X: Any) -> Array:
        """Compute the diagonal of the Gram matrix."""
        X = _dense(X)
        batches = np.split(X, range(_DIAGONAL_BATCH, len(X), _DIAGONAL_BATCH))
        return np.concatenate([self._gram(batch, batch).diagonal() for batch in batches])

    def is_stationary(self) -> bool:
        """Return whether the kernel depends on x - y alone."""
        return False

    def _settings(self) -> dict[str, Any]:
        """The parameters by which two kernels are compared."""
        return self.get_params()

    def __eq__(self, other: Any) -> bool:
        # scikit-learn's tells a list from a tuple, and broadcasts arrays of unlike shapes.
        return type(self) is type(other) and all(
            map(np.array_equal, self._settings().values(), other._settings().values())
        )

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            value = value.tolist() if isinstance(value, np.ndarray) else value
            if isinstance(value, list | tuple):
                return f"[{', '.join(map(short, value))}]"
            if isinstance(value, float):
                return f"{value:.3g}"
            return getattr(value, "__name__", repr(value))

        shown = (
            f"{k}={short(v)}" for k, v in self.get_params().items() if not k.endswith("_bounds")
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Angular(_BaseKernel):
    """1 - 2 theta / pi, for the angle theta between x and y; 0 for a zero row.

    References
    ----------
    Charikar, "Similarity estimation techniques from rounding algorithms", 2002.

    Examples
    --------
    >>> from sklearn_triplespin.kernels import Angular
    >>> Angular()([[1, 0]], [[2, 0], [1, 1], [0, 1]])
    array([[1. , 0.5, 0. ]])
    """

    def __init__(self) -> None:
        pass

    def _expression(self, n_features: int) -> Expression:
        return PointwiseGaussian(Activation.SIGN)


class ArcCosine(_BaseKernel):
    """Cho and Saul's kernel of an infinite layer of steps, ramps or squared ramps.

    Parameters
    ----------
    degree : {0, 1, 2}, default=1
        The units compute ``step(z) * z**degree``, with a step of 1/2 at 0.

    References
    ----------
    Cho and Saul, "Kernel methods for deep learning", 2009.
    """

    def __init__(self, degree: int = 1) -> None:
        self.degree = degree

    def _expression(self, n_features: int) -> Expression:
        degree = check_int(self.degree, "ArcCosine's degree", 0, 2)
        return PointwiseGaussian(ARC_COSINE_UNITS[degree])


class Erf(_BaseKernel):
    """Williams's kernel of an infinite layer of erf units.

    With u and v the inputs times ``scale``, it is
    ``2 / pi * arcsin(2 u.v / sqrt((1 + 2 u.u) (1 + 2 v.v)))``. For a bias, give X a
    constant feature.

    Parameters
    ----------
    scale : float or array-like of shape (n_features,), default=1.0
        The standard deviation of the weights.

    References
    ----------
    Williams, "Computation with infinite neural networks", 1998.
    """

    def __init__(self, scale: Any = 1.0) -> None:
        self.scale = scale

    def _expression(self, n_features: int) -> Expression:
        scale = per_feature(self.scale, "Erf's scale", n_features, 0)
        return PointwiseGaussian(Activation.ERF, scale)


class Pointwise(_BaseKernel):
    """E f(g.x) f(g.y), for Gaussian g with independent entries.

    The Gram matrix comes from quadrature: to rounding for a smooth f, and to about
    0.003 for one with jumps of size 1. An f that swings or grows too fast for it, such as
    the cosine of inputs longer than 20, raises ``ValueError``; its features still work.

    Parameters
    ----------
    f : callable
        Maps each entry of an array to a number. It must pickle for the model to.

    mean : float or array-like of shape (n_features,), default=0.0
        The mean of g.

    scale : float or array-like of shape (n_features,), default=1.0
        The standard deviation of g.

    References
    ----------
    Choromanski et al., "TripleSpin - a generic compact paradigm for fast machine
    learning computations", 2016.
    """

    def __init__(self, f: Callable[[Array], Array], mean: Any = 0.0, scale: Any = 1.0) -> None:
        self.f = f
        self.mean = mean
        self.scale = scale

    def _expression(self, n_features: int) -> Expression:
        if not callable(self.f):
            raise TypeError(f"Pointwise's f must be a function; got {self.f!r}.")
        mean = per_feature(self.mean, "Pointwise's mean", n_features)
        scale = per_feature(self.scale, "Pointwise's scale", n_features, 0)
        return PointwiseGaussian(self.f, scale, mean)


def _weighted_peaks(
    kernel: object, n_features: int, *parameters: Any
) -> list[tuple[float, SpectralPeak]]:
    """The terms of a mixture, from its weights, means and scales."""
    try:
        weights, *tables = (np.atleast_1d(np.array(p, np.float64)) for p in parameters)
        valid = weights.ndim == 1 and all(t.ndim == 1 or len(t) == len(weights) for t in tables)
        tables = [np.resize(t, len(weights)) if t.size == 1 else t for t in tables]
        means, scales = (table.reshape(len(weights), -1) for table in tables)
        valid = valid and {means.shape[1], scales.shape[1]} <= {1, n_features}
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(means).all() and np.isfinite(scales).all() and scales.min() >= 0):
        raise ValueError(
            f"{kernel!r} needs, for each weight, a finite mean and a scale of 0 or more: "
            f"numbers, or rows of one for each of the {n_features} features."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise unsupported(kernel, "it has a negative or not finite weight")
    return [
        (float(weight), SpectralPeak(np.squeeze(scale), mean))
        for weight, mean, scale in zip(weights, means, scales, strict=True)
    ]


def _mixture(terms: list[tuple[float, SpectralPeak]]) -> Expression:
    return Sum(tuple(Product(Constant(weight), peak) for weight, peak in terms))


def _peak_gradients(weight: float, peak: SpectralPeak, X: Array) -> dict[str, Array]:
    """By its means, and by the logs of its scales and its weight, along a third axis."""
    pairs, T = ArrayPairs(X, X), X[:, None] - X
    linear = T if peak.mean.size > 1 else T.sum(axis=2, keepdims=True)
    squares = T**2 if peak.scales.size > 1 else (T**2).sum(axis=2, keepdims=True)
    decay = weight * Gaussian().value(pairs.squared_distances(peak.scales))[..., None]
    phases = pairs.phases(peak.mean)[..., None]
    gram = decay * np.cos(phases)
    return {
        "means": -decay * np.sin(phases) * linear,
        "scales": -gram * squares * peak.scales**2,
        "weights": gram,
    }


class SpectralMixture(_BaseKernel):
    """The sum over q of ``weights[q] * exp(-|scales[q] * t|^2 / 2) * cos(means[q].t)``,
    with t = x - y. Such sums come arbitrarily close to any stationary kernel.

    A Gaussian process learns all three. ``theta`` holds the means as they are, since
    they may be 0 or negative, then the logs of the scales and of the weights.

    Parameters
    ----------
    weights : array-like of shape (n_terms,), default=(1.0,)
        0 or more.

    means : array-like of shape (n_terms, n_features) or (n_terms,), default=(0.0,)
        Angular frequencies: 2 pi over a period. One number is shared by all terms.

    scales : array-like of shape (n_terms, n_features) or (n_terms,), default=(1.0,)
        The widths of the spectral peaks: 1 over a length scale. One number is shared
        by all terms.

    weights_bounds : pair of floats or "fixed", default=(1e-8, 1e8)
        The limits for learning.

    means_bounds : pair of floats, "auto" or "fixed", default="auto"
        The same for the means. An optimizer's restarts draw them evenly from this range.
        ``"auto"`` is plus or minus ten times the largest initial mean or scale. Setting
        ``theta`` replaces it by that pair, so that the range stays put during learning.

    scales_bounds : pair of floats or "fixed", default=(1e-8, 1e5)
        The same for the scales.

    References
    ----------
    Wilson and Adams, "Gaussian process kernels for pattern discovery and extrapolation", 2013.
    """

    def __init__(
        self,
        weights: Any = (1.0,),
        means: Any = (0.0,),
        scales: Any = (1.0,),
        weights_bounds: Any = (1e-8, 1e8),
        means_bounds: Any = "auto",
        scales_bounds: Any = (1e-8, 1e5),
    ) -> None:
        self.weights = weights
        self.means = means
        self.scales = scales
        self.weights_bounds = weights_bounds
        self.means_bounds = means_bounds
        self.scales_bounds = scales_bounds

    def _settings(self) -> dict[str, Any]:
        """The parameters, with numbers for automatic bounds."""
        settings = self.get_params()
        if isinstance(self.means_bounds, str) and self.means_bounds == "auto":
            reach = _MEANS_REACH * float(max(np.abs(self.means).max(), np.max(self.scales)) or 1)
            settings["means_bounds"] = (-reach, reach)
        return settings

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The means, the scales and the weights."""
        settings = self._settings()
        return [
            Hyperparameter(name, "numeric", settings[f"{name}_bounds"], np.size(settings[name]))
            for name in ("means", "scales", "weights")
        ]

    def _free(self) -> list[Hyperparameter]:
        return [parameter for parameter in self.hyperparameters if not parameter.fixed]

    @staticmethod
    def _encoded(name: str, values: Any) -> Array:
        """A parameter's values as ``theta`` holds them."""
        return np.asarray(values, float) if name == "means" else np.log(np.maximum(values, 1e-300))

    @property
    def theta(self) -> Array:
        """The parameters that are not fixed, flattened."""
        parts = [self._encoded(p.name, getattr(self, p.name)).ravel() for p in self._free()]
        return np.concatenate([np.empty(0), *parts])

    @theta.setter
    def theta(self, theta: Array) -> None:
        ends = np.cumsum([0] + [p.n_elements for p in self._free()])
        if len(theta) != ends[-1]:
            raise ValueError(f"theta needs {ends[-1]} entries; got {len(theta)}.")
        self.means_bounds = self._settings()["means_bounds"]
        for p, part in zip(
            self._free(), np.split(np.array(theta, float), ends[1:-1]), strict=False
        ):
            values = part if p.name == "means" else np.exp(part)
            setattr(self, p.name, values.reshape(np.shape(getattr(self, p.name))))

    @property
    def bounds(self) -> Array:
        """The limits on ``theta``."""
        parts = [self._encoded(p.name, p.bounds) for p in self._free()]
        return np.vstack(parts) if parts else np.empty(0)

    def is_stationary(self) -> bool:
        """Return True."""
        return True

    def _terms(self, n_features: int) -> list[tuple[float, SpectralPeak]]:
        return _weighted_peaks(self, n_features, self.weights, self.means, self.scales)

    def _expression(self, n_features: int) -> Expression:
        return _mixture(self._terms(n_features))

    def _gradient(self, X: Array) -> Array:
        terms = [_peak_gradients(weight, peak, X) for weight, peak in self._terms(X.shape[1])]
        gradients = [np.empty((len(X), len(X), 0))]
        for p in self._free():  # a number that all terms share moves them all
            parts = [term[p.name] for term in terms]
            gradients += [np.sum(parts, axis=0)] if p.n_elements == 1 else parts
        return np.dstack(gradients)


class NonStationaryMixture(_BaseKernel):
    """The sum over q of ``weights[q] * exp(-|scales[q] * (x - y)|^2 / 2) * P(x).P(y)``,
    with ``P(x) = (cos w1.x + cos w2.x, sin w1.x + sin w2.x)``.

    Such sums come arbitrarily close to any bounded continuous kernel.

    Parameters
    ----------
    weights : array-like of shape (n_terms,), default=(1.0,)
        0 or more.

    means1 : array-like of shape (n_terms, n_features) or (n_terms,), default=(0.0,)
        The frequencies w1.

    means2 : array-like of shape (n_terms, n_features) or (n_terms,), default=(0.0,)
        The frequencies w2.

    scales : array-like of shape (n_terms, n_features) or (n_terms,), default=(1.0,)
        1 over the length scales.

    References
    ----------
    Kom Samo and Roberts, "Generalized spectral kernels", 2015.
    """

    def __init__(
        self,
        weights: Any = (1.0,),
        means1: Any = (0.0,),
        means2: Any = (0.0,),
        scales: Any = (1.0,),
    ) -> None:
        self.weights = weights
        self.means1 = means1
        self.means2 = means2
        self.scales = scales

    def _expression(self, n_features: int) -> Expression:
        """As a complex number, P(x) = 2 cos(e.x) exp(i m.x), with m and e half the sum
        and half the difference of w1 and w2. That is a spectral mixture in envelopes."""
        firsts, seconds = (
            _weighted_peaks(self, n_features, self.weights, means, self.scales)
            for means in (self.means1, self.means2)
        )
        terms = []
        for (weight, one), (_, two) in zip(firsts, seconds, strict=True):
            mean, envelope = (one.mean + two.mean) / 2, (one.mean - two.mean) / 2
            terms.append((weight, SpectralPeak(one.scales, mean, envelope)))
        return _mixture(terms)


class _MappedRowsKernel(MapsRows, Kernel):
    """A subclass gives its ``_map``. The hyperparameters are those of the inner kernel."""

    @property
    def _inner(self) -> Kernel:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(
                f"{type(self).__name__}'s kernel must be a kernel object, such as RBF() of "
                f"sklearn.gaussian_process.kernels; got {type(self.kernel).__name__}."
            )
        return self.kernel

    def _expression(self, n_features: int) -> Expression:
        _ = self._inner
        return super()._expression(n_features)

    def _matrix(self, name: str, n_features: int, axis: int) -> Array:
        """A checked copy of a parameter that has the features along this axis."""
        title, value = f"{type(self).__name__}'s {name}", getattr(self, name)
        try:
            matrix = np.asarray(as_dense(value))
        except ValueError:  # its rows differ in length
            matrix = np.empty(0, object)
        is_real = matrix.dtype.kind in "biuf"
        if not (is_real and matrix.ndim == 2 and matrix.size and matrix.shape[axis] == n_features):
            found = f"the shape {matrix.shape}" if is_real else "no array of real numbers"
            raise ValueError(
                f"{title} must be a matrix with a {('row', 'column')[axis]} for each of the "
                f"{n_features} features; got {found}."
            )
        if not np.isfinite(matrix).all():
            raise ValueError(f"{title} holds NaN or infinity. Give finite numbers.")
        return np.array(matrix, np.float64, order="C")

    def _matrices(self) -> dict[str, Any]:
        return {k: v for k, v in self.get_params(deep=False).items() if k != "kernel"}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, and if ``deep`` those of the inner kernel as ``kernel__...``."""
        inner = self.kernel.get_params() if deep and isinstance(self.kernel, Kernel) else {}
        return dict(super().get_params()) | {f"kernel__{k}": v for k, v in inner.items()}

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Those of the inner kernel."""
        return [p._replace(name=f"kernel__{p.name}") for p in self._inner.hyperparameters]

    @property
    def theta(self) -> Array:
        """That of the inner kernel."""
        return self._inner.theta

    @theta.setter
    def theta(self, theta: Array) -> None:
        self._inner.theta = theta

    @property
    def bounds(self) -> Array:
        """The limits on ``theta``."""
        return self._inner.bounds

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Compute the Gram matrix, and if asked its gradient by ``theta``."""
        X, Y = check_matrix(X), None if Y is None else check_matrix(Y, "Y")
        if Y is not None and X.shape[1] != Y.shape[1]:
            raise ValueError(f"X has {X.shape[1]} features, but Y has {Y.shape[1]}.")
        apply = self._map(X.shape[1]).image
        return self._inner(apply(X), None if Y is None else apply(Y), eval_gradient=eval_gradient)

    def diag(self, X: Any) -> Array:
        """Compute the diagonal of the Gram matrix."""
        X = check_matrix(X)
        return self._inner.diag(self._map(X.shape[1]).image(X))

    def __eq__(self, other: Any) -> bool:
        if type(self) is not type(other) or self.kernel != other.kernel:
            return False
        ours, theirs = (map(as_dense, kernel._matrices().values()) for kernel in (self, other))
        return all(map(np.array_equal, ours, theirs))

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            shape = value.shape if hasattr(value, "shape") else np.asarray(value, object).shape
            return f"<{' x '.join(map(str, shape))}>" if shape else repr(value)

        shown = (f"{name}={short(value)}" for name, value in self._matrices().items())
        return f"{type(self).__name__}({self.kernel!r}, {', '.join(shown)})"


class Mahalanobis(_MappedRowsKernel):
    """``kernel(X @ components.T, Y @ components.T)``.

    A kernel of the Euclidean distance becomes one of the Mahalanobis distance with the
    matrix ``components.T @ components``.

    Parameters
    ----------
    kernel : kernel object
        Sees rows of ``n_mapped`` features. A Gaussian process learns its hyperparameters.

    components : array-like of shape (n_mapped, n_features)
        Of any rank, with any number of rows. It is not a hyperparameter.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from sklearn_triplespin.kernels import Mahalanobis
    >>> Mahalanobis(RBF(), [[1, 1]])([[0, 0]], [[1, -1], [1, 0]]).round(2)
    array([[1.  , 0.61]])
    """

    def __init__(self, kernel: Kernel, components: Any) -> None:
        self.kernel = kernel
        self.components = components

    def _map(self, n_features: int) -> RowMap:
        return LinearMap(self._matrix("components", n_features, axis=1))

    def is_stationary(self) -> bool:
        """Return whether the inner kernel depends on x - y alone."""
        return bool(self._inner.is_stationary())


class Warped(_MappedRowsKernel):
    """``kernel(w(X), w(Y))``, where w maps each feature through a broken line of its own.

    Beyond the knots, the first and the last segment go on.

    Parameters
    ----------
    kernel : kernel object
        Sees the warped rows. A Gaussian process learns its hyperparameters.

    knots : array-like of shape (n_features, n_knots)
        Each row increases strictly, and has at least 2 entries. It is not a hyperparameter.

    values : array-like of shape (n_features, n_knots)
        Those of w at the knots. It is not a hyperparameter.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from sklearn_triplespin.kernels import Warped
    >>> Warped(RBF(), [[1, 10, 100]], [[0, 1, 2]])([[10]], [[1], [100]]).round(2)
    array([[0.61, 0.61]])
    """

    def __init__(self, kernel: Kernel, knots: Any, values: Any) -> None:
        self.kernel = kernel
        self.knots = knots
        self.values = values

    def _map(self, n_features: int) -> RowMap:
        warp = Warp(*(self._matrix(name, n_features, axis=0) for name in ("knots", "values")))
        if flaw := warp.flaw():
            raise ValueError(f"Warped's {flaw}.")
        return warp

    def is_stationary(self) -> bool:
        """Return False."""
        return False
