"""Training rows with their targets and weights, wherever they lie."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from sklearn.utils.multiclass import check_classification_targets

from .._utils.typing import Array, Data
from .targets import ClassTotals, Ranges, check_sample_weight, find_classes

_T = TypeVar("_T")
# The most rows of a preview.
_PREVIEW_ROWS = 63


class Samples(Protocol):
    """A classifier's y holds the place of each row's class among the sorted classes. A regressor's
    is float64, of one axis or two. Where there are no targets, y has no columns."""

    @property
    def X(self) -> Data:
        """For its width and dtype: it may be lazy."""

    @property
    def y(self) -> Any:
        """For its axes: it may be lazy."""

    @property
    def n_rows(self) -> int: ...

    @property
    def n_chunks(self) -> int:
        """0 for samples in memory."""

    def preview(self) -> Data:
        """A few rows of X, in memory, at the cost of reading one chunk at most."""

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> "ArraySamples":
        """So many rows drawn at random, in memory; all of them if there are no more."""

    def reduce(
        self,
        term: Callable[["ArraySamples"], _T],
        merge: Callable[[_T, _T], _T],
        *,
        small: bool = False,
        finite: bool = True,
        compare: bool = True,
    ) -> _T:
        """The merged terms of the parts that memory holds. On chunks this is one pass.

        The keywords concern only chunks. Many terms may wait to be merged if they are ``small``.
        ``finite`` refuses NaN and infinity in X, and ``compare`` refuses rows that differ from
        those of an earlier pass. Both checks take time.
        """


def spaced_rows(X: Data) -> Data:
    return X[:: X.shape[0] // _PREVIEW_ROWS + 1]


class ArraySamples(NamedTuple):
    """X is dense or CSR."""

    X: Data
    y: Array
    weights: Array
    # If these are one chunk of larger samples, its position among the chunks.
    position: int = 0

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def n_chunks(self) -> int:
        return 0

    def take(self, rows: Any) -> "ArraySamples":
        return ArraySamples(self.X[rows], self.y[rows], self.weights[rows])

    def preview(self) -> Data:
        return spaced_rows(self.X)

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> "ArraySamples":
        if n_rows >= self.n_rows:
            return self
        return self.take(np.sort(rng.choice(self.n_rows, n_rows, replace=False)))

    def reduce(
        self, term: Callable[["ArraySamples"], _T], merge: Callable[[_T, _T], _T], **_: bool
    ) -> _T:
        return term(self)


def stack_samples(parts: list[ArraySamples]) -> ArraySamples:
    if any(sp.issparse(part.X) for part in parts):
        X = sp.vstack([sp.csr_array(part.X) for part in parts], format="csr")
    else:
        X = np.concatenate([part.X for part in parts])
    y = np.concatenate([part.y for part in parts])
    return ArraySamples(X, y, np.concatenate([part.weights for part in parts]))


class TopRows(NamedTuple):
    """The rows with the largest keys, in falling order, and the sum of all rows' keys."""

    samples: ArraySamples
    keys: Array
    total: float


def _top(samples: ArraySamples, keys: Array, total: float, count: int) -> TopRows:
    rows = np.argpartition(-keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    rows = rows[np.argsort(-keys[rows], kind="stable")]
    rows = rows[keys[rows] > 0]
    return TopRows(samples.take(rows), keys[rows], total)


def top_rows(samples: Samples, key: Callable[[ArraySamples], Array], count: int) -> TopRows:
    """At most so many of those whose key is above 0, in one pass."""

    def term(part: ArraySamples) -> TopRows:
        keys = key(part)
        return _top(part, keys, float(keys.sum()), count)

    def merge(a: TopRows, b: TopRows) -> TopRows:
        both = stack_samples([a.samples, b.samples])
        return _top(both, np.concatenate([a.keys, b.keys]), a.total + b.total, count)

    return samples.reduce(term, merge)


def priority_sample(
    samples: Samples, weigh: Callable[[ArraySamples], Array], count: int, seed: int
) -> ArraySamples:
    """So many rows, drawn in proportion to what ``weigh`` gives, the heaviest surely. Their weights
    are raised so that any sum over them estimates that over all. Any first few are a sample too."""

    def priorities(part: ArraySamples) -> Array:
        return weigh(part) / (1 - np.random.default_rng((seed, part.position)).random(part.n_rows))

    top = top_rows(samples, priorities, count + 1)
    if len(top.keys) <= count:
        return top.samples
    drawn = top.samples.take(slice(count))
    return drawn._replace(weights=drawn.weights * np.maximum(top.keys[-1] / weigh(drawn), 1))


def weighted_reduce(samples: Samples) -> Callable[..., Any]:
    """For ``gamma="scale"``, so that a weight acts as that many copies of a row."""

    def reduce(summarise: Callable[[Data, Array], _T], merge: Callable[[_T, _T], _T]) -> _T:
        return samples.reduce(lambda part: summarise(part.X, part.weights), merge)

    return reduce


def open_classes(
    X: Data, y: Array, sample_weight: Any, *, warn_of_integers: bool = False
) -> tuple[ArraySamples, ClassTotals]:
    """From a checked X and its labels.

    scikit-learn's check of the labels is slow. Integers always pass it, so they skip it unless
    its warning is wanted where most of them are distinct.
    """
    classes, places = find_classes(y)
    if warn_of_integers or y.dtype.kind not in "biu":
        check_classification_targets(y)
    weights = check_sample_weight(sample_weight, len(y))
    return ArraySamples(X, places, weights), ClassTotals.of(classes, places, weights)


def open_numbers(X: Data, y: Array, sample_weight: Any) -> tuple[ArraySamples, Ranges]:
    """From a checked X and its targets in float64."""
    weights = check_sample_weight(sample_weight, len(y))
    return ArraySamples(X, y, weights), Ranges.of(y, weights)


def open_unlabelled(X: Data, sample_weight: Any) -> ArraySamples:
    n_rows = X.shape[0]
    return ArraySamples(X, np.empty((n_rows, 0)), check_sample_weight(sample_weight, n_rows))
