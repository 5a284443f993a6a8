"""A fitted Gaussian process: its means, deviations and covariances, and its saved state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process import kernels

from .._kernel_machines.models import FeatureModel, Model, model_from_state
from .._kernels.maps import read_chain
from .._linalg.factor import Factor
from .._utils.arrays import FLOAT64, require_no_overflow
from .._utils.state import (
    read,
    read_array,
    read_choice,
    read_float,
    read_int,
    read_rows,
    read_vector,
    require,
    require_finite,
    rows_to_state,
)
from .._utils.typing import Array, Data, State
from .dense import ExactPosterior, InducingPosterior
from .local import LocalPosterior
from .posterior import Marginals
from .prior import Prior

# The share of a local variance that stays where the neighbours' targets do not vary at all.
_LEAST_SURPRISE = 0.03


class Units(NamedTuple):
    """The process sees each target from an origin, and in a unit."""

    origins: Array
    scales: Array

    @property
    def variance(self) -> float:
        """The mean square of the units."""
        return float(np.mean(self.scales**2))

    def standard(self, y: Array) -> Array:
        return (y.reshape(len(y), -1) - self.origins) / self.scales


class Prediction(NamedTuple):
    """Each has a row for each query and a column for each target, in the process's units."""

    mean: Array
    # The kernel's own variance with its noise, in one column, and the factors on it.
    variance: Array
    factors: Array

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.variance * self.factors)


def _local_factors(marginals: Marginals) -> Array | float:
    """Near the rows the neighbours show the noise. Far from them, the kernel's variance stands."""
    if marginals.surprise is None:
        return 1.0
    near = (marginals.surprise + _LEAST_SURPRISE) / (1 + _LEAST_SURPRISE)
    return near + np.maximum(1 - near, 0) * np.minimum(marginals.variance[:, None], 1)


@dataclass(frozen=True, eq=False)
class Process:
    """Its mean is that of ``model``, which rests on all rows, or that of a local posterior, or a
    blend. Its variance is the posterior's. Both take the prior's images."""

    prior: Prior
    units: Units
    posterior: LocalPosterior | ExactPosterior
    model: Model | None = None
    local_share: float = 0.0
    # If given, a factor on each target's variance. It then also follows the neighbours' scatter.
    calibration: Array | None = None

    @property
    def n_neighbors(self) -> int | None:
        """Those that the mean rests on, if any."""
        is_local = isinstance(self.posterior, LocalPosterior) and self.local_share
        return getattr(self.posterior, "count", None) if is_local else None

    def describe(self) -> str:
        local = f"the {self.n_neighbors} nearest rows"
        if self.local_share in (0, 1):
            return f"is conditioned on {local if self.local_share else 'all rows'}"
        return f"takes {self.local_share:.0%} of its mean from {local}, and the rest from all"

    def _mean(self, Q: Data, local: Array | None, n_jobs: int | None) -> Array:
        if self.model is None:
            assert local is not None
            return local
        mean = self.model.scores(Q, n_jobs).T
        return mean + self.local_share * (local - mean) if self.local_share else mean

    def mean(self, X: Data, n_jobs: int | None) -> Array:
        """In the process's units."""
        if self.local_share:
            return self.predict(X, n_jobs).mean
        return self._mean(self.prior.images(X), None, n_jobs)

    def from_marginals(self, X: Data, Q: Data, found: Marginals, n_jobs: int | None) -> Prediction:
        """At the rows X, whose images are Q."""
        mean = self._mean(Q, found.mean, n_jobs)
        factors = np.ones(mean.shape)
        if self.calibration is not None:
            factors *= self.calibration * _local_factors(found)
        return Prediction(mean, (found.variance + self.prior.noise(X))[:, None], factors)

    def predict(self, X: Data, n_jobs: int | None) -> Prediction:
        parts = []
        for rows in self.posterior.batches(X.shape[0]):
            Q = self.prior.images(X[rows])
            parts.append(
                self.from_marginals(X[rows], Q, self.posterior.marginals(Q, n_jobs), n_jobs)
            )
        return Prediction(*(require_no_overflow(np.vstack(p)) for p in zip(*parts, strict=True)))

    def covariance(self, X: Data, prediction: Prediction, n_jobs: int | None) -> Array:
        """With a last axis for the targets. Its diagonal is the square of the deviation."""
        covariance = self.posterior.covariance(self.prior.images(X), n_jobs)
        np.fill_diagonal(covariance, prediction.variance)
        roots = np.sqrt(prediction.factors)
        return covariance[:, :, None] * (roots[:, None] * roots)

    def to_state(self) -> State:
        state = self.prior.to_state() | self.units._asdict()
        state |= {"posterior": _posterior_to_state(self.posterior), "local_share": self.local_share}
        if self.model is not None:
            state["model"] = self.model.to_state()
        if isinstance(self.model, FeatureModel):
            state["model"]["n_components_"] = self.model.features.width
        return state | {"calibration": self.calibration}

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Process":
        require_finite(state)
        saved, origins = read(state, "posterior", dict), read_vector(state, "origins", FLOAT64, 1)
        units = Units(origins, read_array(state, "scales", origins.shape, FLOAT64))
        require((units.scales > 0).all(), "'scales' is not positive")
        kernel, maps = read(state, "kernel", kernels.Kernel), read_chain(state, n_features)
        prior = Prior(kernel, maps, n_features, is_sparse="indptr" in saved)
        posterior = _read_posterior(saved, prior, len(origins))
        model, share, calibration = None, read_float(state, "local_share", 0), None
        if share != 1:
            own = read(state, "model", dict)
            model = model_from_state(own, prior.inner, own.get("n_components_"))
            require(len(model.coef) == len(origins), "'coef' does not match the targets")
        is_local = isinstance(posterior, LocalPosterior)
        require(share <= is_local, "'local_share' does not match the posterior")
        if read(state, "calibration", object) is not None:
            calibration = read_array(state, "calibration", origins.shape, FLOAT64)
            require((calibration >= 0).all(), "'calibration' is negative")
        return cls(prior, units, posterior, model, share, calibration)


def _posterior_to_state(posterior: LocalPosterior | ExactPosterior) -> State:
    state = rows_to_state(posterior.X)
    if isinstance(posterior, InducingPosterior):
        factors = {"factor": posterior.factor, "precision": posterior.precision}
        return state | {"kind": "inducing"} | {k: np.tril(f.lower) for k, f in factors.items()}
    state["noise"] = posterior.noise
    if isinstance(posterior, ExactPosterior):
        return state | {"kind": "exact"}
    return state | {"kind": "local", "y": posterior.y, "count": posterior.count}


def _read_posterior(state: State, prior: Prior, n_targets: int) -> LocalPosterior | ExactPosterior:
    kind = read_choice(state, "kind", ("exact", "inducing", "local"))
    X = read_rows(state, prior.inner.n_features)
    n = X.shape[0]
    is_valid = n and X.dtype == FLOAT64 and sp.issparse(X) == prior.is_sparse
    require(is_valid, "the rows do not match the kernel")
    if kind == "inducing":
        lowers = [read_array(state, key, (n, n), FLOAT64) for key in ("factor", "precision")]
        require(all((lower.diagonal() > 0).all() for lower in lowers), "a factor is singular")
        factor, precision = (Factor(np.asfortranarray(lower)) for lower in lowers)
        return InducingPosterior(prior.exact(X), X, factor, precision)
    noise = read_array(state, "noise", (n,), FLOAT64)
    require((noise >= 0).all(), "'noise' is negative")
    if kind == "exact":
        return ExactPosterior(prior.exact(X), X, noise)
    y = read_array(state, "y", (n, n_targets), FLOAT64)
    return LocalPosterior(prior.exact(X), X, y, noise, read_int(state, "count", 1, n))
