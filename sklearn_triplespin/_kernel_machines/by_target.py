"""A penalty for each target of a regression, under a gamma that some of them choose together."""

from typing import Any, NamedTuple

import numpy as np

from .._data.folds import Split, has_copies
from .._data.samples import ArraySamples
from .._utils.typing import Array
from .grid import Setting, is_tie
from .path import SpectralPath
from .problem import MachineFit
from .search import SettingSearch

# At most so many targets choose gamma.
_GAMMA_TARGETS = 32
# On a default axis, each target then tries so many stronger and weaker places than they did.
_STRONGER_PLACES, _WEAKER_PLACES = 4, 2


class TargetChoice(NamedTuple):
    shared: Setting
    # One for each target, or one for all.
    alphas: Any
    # On all rows, if the choice has left it at hand.
    fit: MachineFit | None = None


def _candidates(search: SettingSearch, gamma: int) -> list[Setting]:
    """In the order in which they win a tie."""
    axis, tried = search.grid.penalties, [setting.penalty for setting in search.records]
    start = max(min(min(axis.first) - _STRONGER_PLACES, *tried), 0)
    stop = min(max(tried) + _WEAKER_PLACES + 1, len(axis.values))
    return sorted(
        (Setting(place, gamma) for place in range(start, stop)), key=search.grid.precedence
    )


def _fold_scores(search: SettingSearch, settings: list[Setting], splits: list[Split]) -> Array:
    """A row for each setting, and a column for each target."""
    found = search.evaluate(settings, dict(enumerate(splits)))
    rows = (np.broadcast_arrays(*(own.score for own in found[s].values())) for s in settings)
    scores = np.array(list(rows))
    scores = scores[:, ~np.isnan(scores).all(axis=(0, 2))]
    return np.where(np.isnan(scores), -np.inf, scores).sum(axis=1)


def _best(scores: Array, alphas: Array) -> Array:
    return alphas[is_tie(scores, scores.max(axis=0)).argmax(axis=0)]


def _suits_generalised_errors(samples: ArraySamples) -> bool:
    """Generalised cross-validation takes each row for one that is independent of the others."""
    has_many_targets = samples.y.shape[1] > _GAMMA_TARGETS
    return has_many_targets and (samples.weights == 1).all() and not has_copies(samples.X)


def choose_by_target(search: SettingSearch, splits: list[Split], is_default: bool) -> TargetChoice:
    """``is_default`` says that the user has asked for no splits and no scorer."""
    folds, y = search.folds, search.samples.y
    some = np.sort(search.method.task.rng.permutation(y.shape[1])[:_GAMMA_TARGETS])
    search.folds = folds.with_targets(y[:, some])
    search.judge = search.judge._replace(is_by_target=True)
    shared = search.run(splits)
    search.folds, settings = folds, _candidates(search, shared.gamma)
    alphas = np.array([search.grid.values(setting)[0] for setting in settings])
    kernel = search.kernel_at(search.grid.values(shared)[1])
    may_skip_folds = is_default and _suits_generalised_errors(folds.samples)
    if may_skip_folds and (problem := folds.problem(np.arange(len(y)), kernel)).is_direct:
        path = SpectralPath(problem, alphas.tolist())
        alphas = _best(-path.generalised_errors(), alphas)
        return TargetChoice(shared, alphas, path.fit(alphas))
    return TargetChoice(shared, _best(_fold_scores(search, settings, splits), alphas))
