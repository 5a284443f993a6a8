"""The kernel machines' cells. Their reference is the optimum of the objective that they state."""

from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import factorial
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.metrics.pairwise import chi2_kernel, cosine_similarity
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, normalize
from sklearn.svm import SVC
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    TripleSpinRandomFeatures,
)
from sklearn_triplespin._utils.typing import Array, Data

from .cell import Cell, Scores, class_scores
from .optimum import Basis, FeatureBasis, KernelBasis, hinge_optimum, squared_optimum
from .tables import Split, dense

# At a large C or in raw units SVC does not end. So many steps times rows take it about 1 s.
_SVC_WORK = 2 * 10**8
# Up to so many monomials, the polynomial kernel's optimum is found on them.
_MOST_MONOMIALS = 500
_DISTANCES = {"rbf": "sqeuclidean", "exponential": "euclidean", "laplacian": "cityblock"}


def gamma_value(model: Any, X: Data) -> float:
    """The number that the model's ``gamma`` stands for."""
    X = dense(X)
    if model.gamma is None:
        return 1 / X.shape[1]
    if model.gamma != "scale":
        return model.gamma
    if model.kernel == "laplacian":
        return 1 / (X.shape[1] * np.abs(X - X.mean()).mean())
    gamma = 1 / (X.shape[1] * X.var())
    return np.sqrt(gamma) if model.kernel == "exponential" else gamma


def kernel_matrix(X: Data, Y: Data, model: Any, gamma: float) -> Array:
    """From the kernel's formula. Distances come from differences, which are exact in any units."""
    X, Y, kernel = dense(X), dense(Y), model.kernel
    if callable(kernel):
        return kernel(X, Y)
    if kernel in _DISTANCES:
        return np.exp(-gamma * cdist(X, Y, _DISTANCES[kernel]))
    if kernel == "poly":
        return (gamma * X @ Y.T + model.coef0) ** model.degree
    if kernel == "chi2":
        return chi2_kernel(X, Y, gamma=gamma)
    cosine = np.clip(cosine_similarity(X, Y), -1, 1)
    if kernel == "cosine":
        return cosine
    angle = np.arccos(cosine)
    if kernel == "angular":
        return 1 - 2 * angle / np.pi
    if kernel == "arccos":
        lengths = np.outer(np.linalg.norm(X, axis=1), np.linalg.norm(Y, axis=1))
        return lengths * (np.sin(angle) + (np.pi - angle) * cosine) / np.pi
    raise ValueError(f"The sweep has no formula for kernel={kernel!r}.")


def monomials(X: Array, degree: int, gamma: float, coef0: float) -> Array:
    """Features whose inner products are the polynomial kernel."""
    X = np.column_stack([np.sqrt(gamma) * X, np.full(len(X), np.sqrt(coef0))])
    expansion = PolynomialFeatures((degree, degree), include_bias=False).fit(X)
    multinomials = factorial(degree) / factorial(expansion.powers_).prod(axis=1)
    return expansion.transform(X) * np.sqrt(multinomials)


def basis_of(model: Any, split: Split) -> Basis:
    """The functions among which the model chooses."""
    X, X_test = dense(split.X), dense(split.X_test)
    gamma = gamma_value(model, X)
    if isinstance(model.n_components, int):
        features = TripleSpinRandomFeatures(
            kernel=model.kernel,
            gamma=gamma,
            n_components=model.n_components,
            random_state=model.random_state,
        ).fit(X)
        Z, Z_test = features.transform(X), features.transform(X_test)
        if model.n_components > len(X) / 2:  # where the Gram matrix is quicker
            return KernelBasis(Z @ Z.T, Z_test @ Z.T)
        return FeatureBasis(Z, Z_test)
    if model.kernel == "linear":
        return FeatureBasis(X, X_test)
    if model.kernel == "cosine":
        return FeatureBasis(normalize(X), normalize(X_test))
    if model.kernel == "poly" and comb(X.shape[1] + model.degree, model.degree) <= _MOST_MONOMIALS:
        expand = partial(monomials, degree=model.degree, gamma=gamma, coef0=model.coef0)
        return FeatureBasis(expand(X), expand(X_test))
    return KernelBasis(kernel_matrix(X, X, model, gamma), kernel_matrix(X_test, X, model, gamma))


def libsvm_arguments(model: Any, split: Split) -> dict[str, Any]:
    """Those that SVC and SVR share."""
    kernel, gamma = model.kernel, gamma_value(model, split.X)
    if kernel not in ("rbf", "linear", "poly"):
        kernel = partial(kernel_matrix, model=model, gamma=gamma)
    shape = {"kernel": kernel, "gamma": gamma, "degree": model.degree, "coef0": model.coef0}
    return shape | {"C": model.C, "max_iter": _SVC_WORK // len(split.y)}


class _MachineCell(Cell):
    @property
    def aims_at_optimum(self) -> bool:
        return "tol" not in self.params


class RidgeCell(_MachineCell):
    family = "ridge"

    def ours(self, split: Split) -> Any:
        return TripleSpinKernelRidge(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        model = self.ours(split)
        if model.kernel == "linear":
            return Ridge(model.alpha, fit_intercept=model.fit_intercept)
        gamma = gamma_value(model, split.X)
        if model.kernel in ("rbf", "laplacian", "poly", "cosine", "chi2"):
            shape = {"gamma": gamma, "degree": model.degree, "coef0": model.coef0}
            return KernelRidge(model.alpha, kernel=model.kernel, **shape)
        gram = FunctionTransformer(partial(kernel_matrix, Y=split.X, model=model, gamma=gamma))
        return make_pipeline(gram, KernelRidge(model.alpha, kernel="precomputed"))

    def use(self, model: Any, split: Split) -> Array:
        return model.fit(split.X, split.y).predict(split.X_test)

    def scores(self, output: Array, split: Split) -> Scores:
        return {"R2": r2_score(split.y_test, dense(output))}

    def reference(self, split: Split) -> Scores:
        model, y = self.ours(split), dense(split.y)
        basis = basis_of(model, split)
        predicted = squared_optimum(basis, y, np.ones(len(y)), model.alpha, model.fit_intercept)
        return self.scores(predicted, split)


class ClassifierCell(_MachineCell):
    family = "svc"

    def ours(self, split: Split) -> Any:
        return TripleSpinKernelClassifier(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        model = self.ours(split)
        return SVC(class_weight=model.class_weight, **libsvm_arguments(model, split))

    def use(self, model: Any, split: Split) -> Array:
        return model.fit(split.X, split.y).decision_function(split.X_test)

    def scores(self, output: Array, split: Split) -> Scores:
        return class_scores(output, split.y_test, self.table)

    def reference(self, split: Split) -> Scores:
        model = self.ours(split)
        basis = basis_of(model, split)
        optimum = hinge_optimum if model.loss == "squared_hinge" else squared_optimum
        weights = compute_sample_weight(model.class_weight, split.y)

        def against_the_rest(label: int) -> Array:
            signs = np.where(split.y == label, 1.0, -1.0)
            return optimum(basis, signs, weights, 1 / (2 * model.C), model.fit_intercept)

        labels = np.unique(split.y)
        if len(labels) == 2:
            return self.scores(against_the_rest(1), split)
        return self.scores(np.column_stack([against_the_rest(label) for label in labels]), split)
