"""What a cell of the sweep is: one estimator, with one setting, on one table."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import accuracy_score, balanced_accuracy_score, roc_auc_score

from sklearn_triplespin._utils.typing import Array

from .tables import Split, Table

# By name. Higher is better, and 1 is perfect.
Scores = dict[str, float]

# A class is rare below this share of the rows that it would have among equal classes.
_RARE_SHARE = 0.25


class Cost(Enum):
    ACCURACY = "accuracy"
    TIME = "time"


class Cliff(NamedTuple):
    """A known weakness. It excuses a low score or a fit that is stopped, but not both."""

    cost: Cost
    reason: str


class Cell:
    """A subclass says how to make both estimators, what to time, and how to score it."""

    family: str

    def __init__(self, table: Table, *, cliff: Cliff | None = None, **params: Any) -> None:
        self.table, self.cliff, self.params = table, cliff, params

    @property
    def name(self) -> str:
        settings = ",".join(
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in self.params.items()
        )
        return f"{self.family}/{self.table.name}/{settings or 'defaults'}".replace(" ", "")

    @property
    def aims_at_optimum(self) -> bool:
        """Whether it is a kernel machine at the default tol, which has a closer aim."""
        return False

    def ours(self, split: Split) -> Any:
        raise NotImplementedError

    def peer(self, split: Split) -> Any:
        raise NotImplementedError

    def use(self, model: Any, split: Split) -> Any:
        """The work that is timed, which is the same for both sides."""
        raise NotImplementedError

    def scores(self, output: Any, split: Split) -> Scores:
        """Of what ``use`` returned."""
        raise NotImplementedError

    def reference(self, split: Split) -> Scores:
        """The scores to reach. Unless a subclass knows better, they are the peer's."""
        return self.scores(self.use(self.peer(split), split), split)


def class_scores(decisions: Array, y: Array, table: Table) -> Scores:
    """Of a decision function, for labels 0, 1, ... Accuracy alone would overlook a rare class."""
    binary = decisions.ndim == 1
    predicted = (decisions > 0).astype(int) if binary else decisions.argmax(axis=1)
    scores = {"accuracy": accuracy_score(y, predicted)}
    sizes = np.bincount(y)
    has_rare_class = sizes.min() < _RARE_SHARE * sizes.mean()
    if has_rare_class:
        scores["balanced"] = balanced_accuracy_score(y, predicted)
    if binary and (has_rare_class or table.target == "flipped"):
        scores["AUC"] = roc_auc_score(y, decisions)
    return scores
