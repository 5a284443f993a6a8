"""The cells of the cross-validated kernel machines, beside a grid search of the plain ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidge,
    TripleSpinKernelRidgeCV,
)

from .cell import Cell, Cliff, Cost, Scores
from .tables import Split, Table, dense

# Training rows with which the search tries every setting on every fold, and with which it screens.
ROWS = 600, 1600
LUCK = Cliff(Cost.ACCURACY, "held-out scores are flat here, so any search chooses partly by luck")


def _grid_search(model: Any, penalties: dict[str, Any], split: Split) -> GridSearchCV:
    gammas = 4.0 ** np.arange(-2, 3) / dense(split.X).var(axis=0).sum()
    return GridSearchCV(model, penalties | {"gamma": gammas}, cv=3)


class ClassifierCVCell(Cell):
    family = "svc-cv"

    def ours(self, split: Split) -> Any:
        return TripleSpinKernelClassifierCV(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        plain = TripleSpinKernelClassifier(random_state=0, **self.params)
        return _grid_search(plain, {"C": np.logspace(-1, 2, 4)}, split)

    def use(self, model: Any, split: Split) -> Any:
        return model.fit(split.X, split.y).predict(split.X_test)

    def scores(self, output: Any, split: Split) -> Scores:
        return {"accuracy": accuracy_score(split.y_test, output)}


class RidgeCVCell(ClassifierCVCell):
    family = "ridge-cv"

    def ours(self, split: Split) -> Any:
        return TripleSpinKernelRidgeCV(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        plain = TripleSpinKernelRidge(fit_intercept=True, random_state=0, **self.params)
        return _grid_search(plain, {"alpha": np.logspace(-3, 1, 5)}, split)

    def scores(self, output: Any, split: Split) -> Scores:
        return {"R2": r2_score(split.y_test, output)}


def tuned_cells() -> Iterator[Cell]:
    for rows in ROWS:
        for source in "units", "timestamps", "orders":
            cliff = LUCK if source == "timestamps" else None
            yield ClassifierCVCell(Table(source, rows, "binary"), cliff=cliff)
            yield RidgeCVCell(
                Table(source, rows, "amounts"), cliff=LUCK if rows == ROWS[0] else None
            )
        for target in "separable", "flipped", "rare":
            yield ClassifierCVCell(Table("smooth", rows, target))
        yield ClassifierCVCell(Table("smooth", rows, "five"), cliff=LUCK)
        for target in "precise", "noisy":
            yield RidgeCVCell(Table("smooth", rows, target))
        yield ClassifierCVCell(Table("counts", rows, "binary", sparse=True))
        yield ClassifierCVCell(Table("smooth", rows, "binary", float32=True), loss="hinge")
        yield RidgeCVCell(Table("steps", rows, "numbers"), kernel="laplacian")
