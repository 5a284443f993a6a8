"""What a kernel machine is fitted to and by, for any rows, kernel and strength of the penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.samples import ArraySamples, Samples, priority_sample
from .._data.targets import ClassTargets, ClassTotals, NumberTargets, Ranges, Targets
from .._features import Sampler
from .._glm.loss import Loss
from .._kernels.parse import Kernel
from .._utils.arrays import require_no_overflow
from .._utils.typing import Array
from .fit import MachineFitter, Strategy
from .models import Model
from .task import MachineSolution, Task

# Limits on alpha over the total weight. They stand for 0 and infinity under any kernel.
_LEAST_ALPHA, _MOST_ALPHA = 1e-30, 1e100
# Rows whose median target is the first intercept, under a loss that is not quadratic.
_MEDIAN_ROWS = 1024
# From some rows to the targets that they are fitted to.
MakeTargets = Callable[[ArraySamples], Targets]


def class_targets(classes: ClassTotals, class_weight: Any) -> ClassTargets:
    factors = classes.factors(class_weight)
    return ClassTargets.against_rest(factors, float(classes.totals @ factors))


def number_targets(samples: Samples, ranges: Ranges, loss: Loss, centred: bool) -> NumberTargets:
    # Only a quadratic loss has the same optimum in any unit.
    targets = ranges.targets(centred=centred, scaled=loss.is_quadratic)
    if centred and not loss.is_quadratic:  # a robust loss may end far from the mean
        few = samples.subsample(_MEDIAN_ROWS, np.random.RandomState(0)).y
        targets = targets._replace(origins=np.median(few.reshape(len(few), -1), axis=0))
    return targets


def robust_targets(samples: Samples, ranges: Ranges, centred: bool) -> NumberTargets:
    """For one target: from its median if asked, and in units of a typical distance from there."""
    targets = ranges.targets(centred=centred, scaled=True)
    few = priority_sample(samples, lambda part: part.weights / ranges.weight, _MEDIAN_ROWS, 0).y
    origin = np.median(few) if centred else 0.0
    distances = np.abs(few[few != origin] - origin)
    units = np.median(distances, keepdims=True) if distances.size else targets.units
    return targets._replace(origins=np.full(1, origin), units=units)


def own_class_targets(labels: Array, class_weight: Any, part: ArraySamples) -> ClassTargets:
    """For a part of the rows, which may lack some of these classes."""
    totals = np.bincount(part.y, part.weights, len(labels))
    return class_targets(ClassTotals(labels, totals), class_weight)


def own_number_targets(loss: Loss, centred: bool, part: ArraySamples) -> NumberTargets:
    """For a part of the rows."""
    return number_targets(part, Ranges.of(part.y, part.weights), loss, centred)


class MachineFit(NamedTuple):
    model: Model
    solution: MachineSolution
    kernel: Kernel
    targets: Targets

    def outputs(self, scores: Array) -> Array:
        """From the model's scores to a column for each target, in its own unit."""
        return self.targets.decode(scores.T + self.solution.intercept)


class FitMethod(NamedTuple):
    """The task's penalties are set for each fit."""

    task: Task
    n_components: int | str | None
    sampler: Sampler
    strategy: Strategy

    def seeded(self, seed: int) -> "FitMethod":
        """Silent, and with a generator of its own."""
        rng = np.random.RandomState(seed)
        task = self.task._replace(rng=rng, verbose=False)
        return self._replace(task=task, sampler=self.sampler._replace(rng=rng))

    def for_worker(self) -> "FitMethod":
        """With the share of the threads that a worker of joblib has."""
        return self._replace(task=self.task._replace(n_jobs=1 if self.task.n_jobs == 1 else None))

    def task_for(self, targets: Targets, alphas: Array | float) -> Task:
        """``alphas`` are beside the sum of the weighted losses: one, or one for each target."""
        with np.errstate(over="ignore"):
            alphas = np.broadcast_to(alphas, targets.n_targets) / targets.total_weight
        return self.task._replace(alphas=np.clip(alphas, _LEAST_ALPHA, _MOST_ALPHA))

    def fit(
        self, samples: Samples, targets: Targets, kernel: Kernel, alphas: Array | float
    ) -> MachineFit:
        task = self.task_for(targets, alphas)
        fitter = MachineFitter(samples, targets, kernel, task, self.strategy)
        model, solution = fitter.fit(self.n_components, self.sampler)
        require_no_overflow(model.coef)
        return MachineFit(model, solution, kernel, targets)
