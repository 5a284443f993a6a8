"""The free intercept of a loss with corners, which may have a whole range of best values.

The rest of the model is held still. The objective's slope is then a staircase in the intercept.
"""

from typing import NamedTuple, cast

import numpy as np

from .._data.samples import ArraySamples, Samples
from .._data.targets import Targets
from .._glm.loss import DualForm
from .._utils.arrays import spans
from .._utils.typing import Array
from .models import Model
from .task import Task

# A slope below this share of the staircase's height is rounding.
_FLAT = 1e-12
# The steps that a pass keeps on each side of the solver's intercept.
_KEPT_STEPS = 4096
# Scores that are made at once.
_BATCH_ENTRIES = 2**20


class Staircase(NamedTuple):
    """The slope starts from ``-depth``, and has each rise at its place."""

    places: Array
    rises: Array
    depth: float

    def lowest(self) -> float:
        """Where the objective is least: the middle of that range as in libsvm, or its only end."""
        order = np.argsort(self.places)
        heights = np.cumsum(self.rises[order])
        flat = _FLAT * heights[-1]
        ends = np.searchsorted(heights, [self.depth - flat, self.depth + flat])
        return float(self.places[order[np.minimum(ends, len(order) - 1)]].mean())

    def near(self, centre: float) -> "Staircase":
        """With the far steps on each side moved in, and joined."""
        places = np.unique(self.places)
        at = int(np.searchsorted(places, centre))
        kept = places[max(at - _KEPT_STEPS, 0) : at + _KEPT_STEPS]
        steps = np.minimum(np.searchsorted(kept, self.places), len(kept) - 1)
        return Staircase(kept, np.bincount(steps, self.rises, len(kept)), self.depth)

    def join(self, other: "Staircase") -> "Staircase":
        places, rises = np.append(self.places, other.places), np.append(self.rises, other.rises)
        return Staircase(places, rises, self.depth + other.depth)


def staircases(form: DualForm, scores: Array) -> list[Staircase]:
    """One for each target. The bounds include the weights, and the scores lack the intercept."""
    found = []
    for gaps, lower, upper in zip(
        *np.broadcast_arrays(form.linear - scores, form.lower, form.upper), strict=True
    ):
        places, rises = np.append(gaps - form.tube, gaps + form.tube), np.append(upper, -lower)
        found.append(Staircase(places[rises > 0], rises[rises > 0], float(upper.sum())))
    return found


def settle_intercept(
    samples: Samples, targets: Targets, task: Task, model: Model, found: Array
) -> Array:
    """The best one near that which a solver found, in one pass."""
    loss, n_jobs = task.loss, task.n_jobs

    def merge(a: list[Staircase], b: list[Staircase]) -> list[Staircase]:
        return [one.join(other).near(at) for one, other, at in zip(a, b, found, strict=True)]

    def term(part: ArraySamples) -> list[Staircase]:
        total = [Staircase(np.empty(0), np.empty(0), 0.0)] * len(found)
        for start, stop in spans(0, part.n_rows, max(_BATCH_ENTRIES // len(found), 1)):
            rows = part.take(slice(start, stop))
            y, weights = targets.encode(rows.y, rows.weights)
            form = cast(DualForm, loss.dual_form(y.T))
            form = form._replace(lower=form.lower * weights, upper=form.upper * weights)
            total = merge(total, staircases(form, model.scores(rows.X, n_jobs)))
        return total

    return np.array([staircase.lowest() for staircase in samples.reduce(term, merge)])
