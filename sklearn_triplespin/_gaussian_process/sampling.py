"""Draws from a posterior at many rows, in time linear in them: a draw from the prior is a random
combination of structured features, and the posterior's weights condition it."""

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from .._features import FeatureMap, Sampler
from .._linalg.products import row_inners
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .dense import InducingPosterior
from .local import LocalPosterior
from .posterior import Errors
from .prior import Prior
from .process import Prediction, Process

# The features of a draw from the prior.
_WIDTH = 2048
# Queries that are drawn at once, and centres whose features or noise are held at once.
_BATCH_ROWS, _BATCH_CENTRES = 1024, 1024
# Up to so many rows, an exact process draws from its covariance as GaussianProcessRegressor does.
_MOST_JOINT_DRAWS = 1000


def draws_jointly(prior: Prior, posterior: object, n_rows: int) -> bool:
    """Whether draws come from the covariance, and not from features."""
    is_exact = not isinstance(posterior, LocalPosterior | InducingPosterior)
    return not prior.inner.has_features or (is_exact and n_rows <= _MOST_JOINT_DRAWS)


def joint_draws(moments: tuple[Array, ...], count: int, rng: np.random.RandomState) -> Array:
    """From a mean and a covariance whose last axis is the target."""
    mean, covariance = moments
    draws = [
        rng.multivariate_normal(mean[:, t], covariance[..., t], count, check_valid="ignore").T
        for t in range(mean.shape[1])
    ]
    return np.stack(draws, axis=1)


def _features(prior: Prior, sampler: Sampler) -> FeatureMap:
    return sampler._replace(n_features=prior.inner.n_features).draw(prior.inner, _WIDTH)


def draw_prior(prior: Prior, X: Data, count: int, sampler: Sampler, n_jobs: int | None) -> Array:
    """A column for each draw, with the noise."""
    features, rng = _features(prior, sampler), sampler.rng
    values = features.times(prior.images(X), rng.standard_normal((count, _WIDTH)), n_jobs)
    return (values + np.sqrt(prior.noise(X)) * rng.standard_normal(values.shape)).T


def _hashed_gaussians(ids: Array, count: int, seed: int) -> Array:
    """So many for each id, which depend on no other id. The hash is SplitMix64."""
    z = (ids[:, None] * count + np.arange(count) + seed).astype(np.uint64)
    z *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return ndtri((((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2**52)


def _function_errors(
    Q: Data,
    errors: Errors,
    variance: Array,
    features: FeatureMap,
    draws: Array,
    seed: int,
    n_jobs: int | None,
) -> Array:
    """A column for each column of ``draws``, which weigh the features."""
    A, B = (M.tocsc() if sp.issparse(M) else M for M in (errors.of_prior, errors.of_noise))
    left = features.write(Q, np.empty((Q.shape[0], features.width)), n_jobs)
    from_noise = np.zeros((Q.shape[0], draws.shape[1]))
    for start, stop in spans(0, len(errors.ids), _BATCH_CENTRES):
        own, room = slice(start, stop), np.empty((stop - start, features.width))
        left -= A[:, own] @ features.write(errors.centres[own], room, n_jobs)
        from_noise += B[:, own] @ _hashed_gaussians(errors.ids[own], draws.shape[1], seed)
    # What the data leave of a draw lies in a few rare frequencies, so its size is far from sure.
    wanted = np.maximum(variance - (B * B).sum(axis=1), 0)
    left *= np.sqrt(wanted / np.maximum(row_inners(left, left), np.finfo(float).tiny))[:, None]
    return left @ draws + from_noise


def draw_errors(
    process: Process,
    X: Data,
    prediction: Prediction,
    n_samples: int,
    sampler: Sampler,
    n_jobs: int | None,
) -> Array:
    """Of shape (rows, targets, samples), with the noise. Each has the predicted deviation."""
    prior, rng, (n_rows, n_targets) = process.prior, sampler.rng, prediction.mean.shape
    features = _features(prior, sampler)
    draws, seed = rng.standard_normal((_WIDTH, n_targets * n_samples)), rng.randint(2**31 - 1) << 31
    noise = prior.noise(X) + np.zeros(n_rows)
    out = np.sqrt(noise)[:, None] * rng.standard_normal((n_rows, draws.shape[1]))
    variance = prediction.variance[:, 0] - noise
    for start, stop in spans(0, n_rows, _BATCH_ROWS):
        Q = prior.images(X[start:stop])
        errors = process.posterior.errors(Q, n_jobs)
        out[start:stop] += _function_errors(
            Q, errors, variance[start:stop], features, draws, seed, n_jobs
        )
    return out.reshape(n_rows, n_targets, n_samples) * np.sqrt(prediction.factors)[:, :, None]
