"""The cells of the two losses with corners: the SVR's, and the classifier's under the hinge."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from sklearn.svm import SVR
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinSVR

from .cell import Cell, Cliff, Cost, Scores
from .corners import svc_optimum, svr_optimum
from .machines import ClassifierCell, RidgeCell, basis_of, libsvm_arguments
from .tables import Split, Table, dense

RAW = "prices", "timestamps", "units", "orders"


class SVRCell(RidgeCell):
    family = "svr"

    def ours(self, split: Split) -> Any:
        return TripleSpinSVR(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        model = self.ours(split)
        return SVR(epsilon=model.epsilon, **libsvm_arguments(model, split))

    def reference(self, split: Split) -> Scores:
        model = self.ours(split)
        basis = basis_of(model, split)
        return self.scores(svr_optimum(basis, dense(split.y), model.C, model.epsilon), split)


class HingeCell(ClassifierCell):
    family = "hinge"

    def ours(self, split: Split) -> Any:
        return TripleSpinKernelClassifier(loss="hinge", random_state=0, **self.params)

    def reference(self, split: Split) -> Scores:
        model, labels = self.ours(split), np.unique(split.y)
        basis = basis_of(model, split)
        costs = model.C * compute_sample_weight(model.class_weight, split.y)
        scores = [
            svc_optimum(basis, np.where(split.y == label, 1.0, -1.0), costs)
            for label in (labels[1:] if len(labels) == 2 else labels)
        ]
        return self.scores(np.squeeze(np.column_stack(scores)), split)


def svr_cells() -> Iterator[Cell]:
    for source, rows in product(RAW, (150, 6000)):
        yield SVRCell(Table(source, rows, "numbers"), kernel="linear")
    for C in 1.0, 1e5:
        yield SVRCell(Table("smooth", 500, "amounts"), C=C)
        yield SVRCell(Table("smooth", 2200, "amounts", float32=True), C=C)
        yield SVRCell(Table("orders", 3000, "amounts", sparse=True), C=C, kernel="linear")
        yield SVRCell(Table("smooth", 3000, "amounts"), C=C, n_components=200)
    for C, gamma in product((1e-2, 1.0, 1e2, 1e4, 1e6), (1e-5, 1e-2, 1.0)):
        yield SVRCell(Table("smooth", 400, "numbers"), C=C, gamma=gamma)
    for C, gamma in (1.0, 0.1), (1e2, 0.1), (1e4, 1e-2):
        yield SVRCell(Table("smooth", 2200, "numbers"), C=C, gamma=gamma)
    for target, epsilon in product(("precise", "noisy"), (0.0, 1.0)):
        yield SVRCell(Table("smooth", 600, target), C=10.0, epsilon=epsilon)
        yield SVRCell(Table("smooth", 3000, target), C=10.0, epsilon=epsilon, n_components=200)
    for kernel in "laplacian", "poly", "arccos":
        yield SVRCell(Table("smooth", 500, "numbers"), kernel=kernel)
    for C in 1.0, 100.0:
        yield SVRCell(Table("smooth", 2200, "numbers"), C=C, n_components=3000)
    for source, C in ("california", 1e5), ("pol", 100.0), ("kin40k", 10.0):
        yield SVRCell(Table(source, 2200, scaled=True), C=C)
        yield SVRCell(Table(source, 4200), kernel="linear")


def hinge_cells() -> Iterator[Cell]:
    for source, rows in product(RAW, (150, 6000)):
        yield HingeCell(Table(source, rows, "binary"), kernel="linear")
    for C, gamma in product((1e-2, 1.0, 1e2, 1e4, 1e6), (1e-5, 1e-2, 1.0)):
        yield HingeCell(Table("moons", 300, "separable"), C=C, gamma=gamma)
    for C, gamma in (1.0, 1.0), (1e6, 1e-3):
        yield HingeCell(Table("moons", 2200, "separable"), C=C, gamma=gamma)
    for target, C in product(("flipped", "rare"), (1.0, 100.0)):
        yield HingeCell(Table("smooth", 2200, target), C=C)
        yield HingeCell(Table("smooth", 3000, target), C=C, n_components=200)
    for C in 1e-2, 1e2, 1e6:
        yield HingeCell(Table("plane", 3000, "separable"), C=C, kernel="linear")
    for kernel in "rbf", "linear":
        yield HingeCell(Table("smooth", 1000, "rare"), class_weight="balanced", kernel=kernel)
        yield HingeCell(Table("cancer", 300), kernel=kernel)
        yield HingeCell(Table("magic", 2200, scaled=True), C=10.0, kernel=kernel)
    yield HingeCell(Table("smooth", 500, "five"), C=10.0)
    ties = Cliff(Cost.ACCURACY, "each middle class's best score is -1 everywhere, so they tie")
    yield HingeCell(Table("smooth", 500, "five"), C=10.0, kernel="linear", cliff=ties)
    yield HingeCell(Table("smooth", 2200, "five", float32=True), C=400.0, n_components=256)
    yield HingeCell(Table("smooth", 2200, "binary"), C=10.0, n_components=3000)
    yield HingeCell(Table("counts", 2200, "binary", 300, sparse=True), kernel="linear")
