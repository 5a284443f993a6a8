"""The three forms of a fitted kernel machine. Coefficients have a row for each target."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._features import FeatureMap
from .._kernels.exact import exact_kernel
from .._kernels.operator import Operator
from .._kernels.parse import Kernel
from .._kernels.tiles import KernelOperator
from .._utils.arrays import FLOAT64, canonical_rows, dense_rows, float_type, spans
from .._utils.state import (
    read,
    read_array,
    read_rows,
    read_vector,
    require,
    require_finite,
    rows_to_state,
)
from .._utils.typing import Array, Data, State

# Entries of X that are converted to float64 at once.
_BATCH_ENTRIES = 2**18


def _scores(operator: Operator, X: Data, coef: Array, n_jobs: int | None) -> Array:
    """In the wider float type of the two."""
    dtype = np.promote_types(float_type(X), coef.dtype)
    return operator.times(X, coef.astype(dtype, copy=False), n_jobs)


def rows_to_keep(X: Data, kept: Array) -> Data:
    """A copy of these rows, as floats."""
    rows = X[kept]
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows, float_type(X))
    return canonical_rows(rows, 0, len(kept), float_type(X))


class LinearModel:
    """A weight for each column of X, in float64."""

    def __init__(self, coef: Array) -> None:
        self.coef = coef

    def scores(self, X: Data, n_jobs: int | None) -> Array:
        if sp.issparse(X):
            return (X @ self.coef.T).T
        batches = spans(0, X.shape[0], max(_BATCH_ENTRIES // X.shape[1], 1))
        return np.hstack([self.coef @ dense_rows(X, *batch, FLOAT64).T for batch in batches])

    def linear_coef(self, n_features: int, n_jobs: int | None) -> Array:
        return self.coef.copy()

    def to_state(self) -> State:
        return {"coef": self.coef}


class FeatureModel:
    """A linear model on random features. Its size does not depend on the training rows."""

    def __init__(self, features: FeatureMap, coef: Array) -> None:
        self.features, self.coef = features, coef

    def scores(self, X: Data, n_jobs: int | None) -> Array:
        return _scores(self.features, X, self.coef, n_jobs)

    def linear_coef(self, n_features: int, n_jobs: int | None) -> Array:
        """Under the linear kernel, the float64 weights of the columns of X."""
        coef, weights = self.coef.astype(FLOAT64), np.zeros((len(self.coef), n_features))
        for term, columns in self.features.columns():
            for projectors in term.projectors:
                weights += projectors[FLOAT64].adjoint(coef[:, columns].copy(), n_jobs)
        return weights

    def to_state(self) -> State:
        return {"_terms": self.features.to_state(), "coef": self.coef}


class SupportRows(NamedTuple):
    """Of each centre: the number of its training row, and the place of its class, or 0."""

    rows: Array
    classes: Array

    @classmethod
    def of(cls, rows: Array, y: Array) -> "SupportRows":
        """``y`` is that of these rows, as ``Samples`` hold it."""
        classes = np.zeros(len(rows)) if y.dtype.kind == "f" else y
        return cls(rows.astype(np.int64), classes.astype(np.int32))


# That of inducing points, whose coefficients are not dual variables.
NO_SUPPORT = SupportRows.of(np.empty(0), np.empty(0))


class ExactModel:
    """A weighted sum of kernels at centres: the rows whose coefficients are not all zero."""

    def __init__(
        self, operator: KernelOperator, coef: Array, support: SupportRows | None = None
    ) -> None:
        self.operator, self.coef, self.support = operator, coef, support

    def scores(self, X: Data, n_jobs: int | None) -> Array:
        return _scores(self.operator, X, self.coef, n_jobs)

    def linear_coef(self, n_features: int, n_jobs: int | None) -> Array:
        """Under the linear kernel, the float64 weights of the columns of X."""
        return np.ascontiguousarray(self.coef.astype(FLOAT64) @ self.operator.centres)

    def to_state(self) -> State:
        state = rows_to_state(self.operator.centres) | {"coef": self.coef}
        if self.support is not None:
            state |= {"support": self.support.rows, "support_classes": self.support.classes}
        return state


Model: TypeAlias = LinearModel | FeatureModel | ExactModel


class SupportVectors(NamedTuple):
    """The centres that have a coefficient, class by class as in SVC."""

    model: ExactModel
    # Their places among all the centres.
    places: Array
    support: SupportRows

    @classmethod
    def of(cls, model: Model, name: str) -> "SupportVectors":
        """Raises AttributeError for the attribute with this name, if the model has none."""
        remedy = "Fit with n_components=None for the exact kernel."
        if isinstance(model, LinearModel):
            reason = (
                "the linear kernel was solved for coef_, as it may be even with n_components=None"
            )
            remedy = (
                "Read coef_, or fit the same model with kernel='poly', degree=1, gamma=1, coef0=0."
            )
        elif isinstance(model, FeatureModel):
            reason = "it is made of random features"
        elif model.support is None:
            reason = "it was saved by an earlier release, which kept no row numbers"
        elif not model.support.rows.size:
            reason = "it is made of inducing points"
        else:
            (rows, classes), used = model.support, np.flatnonzero(model.coef.any(axis=0))
            places = used[np.argsort(classes[used], kind="stable")]
            return cls(model, places, SupportRows(rows[places], classes[places]))
        raise AttributeError(f"This model has no {name}, because {reason}. {remedy}")


def _read_support(saved: State, n_centres: int) -> SupportRows | None:
    if saved.keys().isdisjoint({"support", "support_classes"}):
        return None
    rows = read_vector(saved, "support", np.int64)
    classes = read_array(saved, "support_classes", rows.shape, np.int32)
    is_valid = len(rows) in (0, n_centres) and (rows >= 0).all() and (classes >= 0).all()
    require(is_valid, "'support' does not match the rows")
    return SupportRows(rows, classes)


def model_from_state(saved: State, kernel: Kernel, n_components: object) -> Model:
    """``n_components`` counts its random features, or is None."""
    require_finite(saved)
    coef, n_features = read(saved, "coef", np.ndarray), kernel.n_features
    require(coef.ndim == 2 and coef.size, "'coef' is not a matrix")
    coef = read_array(saved, "coef", coef.shape, float_type(coef))
    if saved.keys() == {"coef"} and kernel.name == "linear":
        return LinearModel(read_array(saved, "coef", (len(coef), n_features), FLOAT64))
    if n_components is None:
        X = read_rows(saved, n_features)
        require(X.shape[0] == coef.shape[1], "'coef' does not match the rows")
        return ExactModel(
            exact_kernel(kernel, X).operator(X), coef, _read_support(saved, X.shape[0])
        )
    widths = {"n_features_in_": n_features, "n_components_": n_components}
    features = FeatureMap.from_state(saved | widths)
    require(coef.shape[1] == features.width, "'coef' does not match the features")
    return FeatureModel(features, coef)


def read_model(state: State) -> Model:
    """From the saved state of a kernel machine."""
    saved, kernel = read(state, "_model", dict), Kernel.from_state(state, is_machine=True)
    model = model_from_state(saved, kernel, read(state, "n_components_", object))
    intercept = np.asarray(read(state, "intercept_", object))  # which users may shift
    valid = intercept.dtype.kind in "iuf" and intercept.shape in ((), model.coef.shape[:1])
    require(valid, "'intercept_' does not match the model")
    return model
