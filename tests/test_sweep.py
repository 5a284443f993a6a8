"""A small part of the sweep's cells, and checks of its references and its judge."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from benchmarks.sweep import __main__ as command
from benchmarks.sweep.cell import Cliff, Cost
from benchmarks.sweep.grid import all_cells
from benchmarks.sweep.judge import Result, Run, Verdict, run, run_reference, within
from benchmarks.sweep.machines import RidgeCell, basis_of
from benchmarks.sweep.optimum import FeatureBasis, KernelBasis, hinge_optimum, squared_optimum
from benchmarks.sweep.tables import Table

CELLS = {cell.name: cell for cell in all_cells()}
SAMPLE = [
    "ridge/prices-numbers-150/kernel=linear,fit_intercept=True",
    "ridge/smooth-numbers-500/kernel=laplacian,alpha=0.1",
    "svc/smooth-five-500/kernel=rbf,C=10",
    "ridge/timestamps-numbers-150/kernel=linear,fit_intercept=True",
    "ridge/timestamps-numbers-6000/kernel=linear",
    "ridge/orders-amounts-5000-sparse/kernel=linear,fit_intercept=True",
    "ridge/orders-amounts-1000-float32/kernel=linear,fit_intercept=True",
    "svc/orders-binary-150/kernel=linear",
    "svc/orders-binary-6000/kernel=linear",
    "svc/timestamps-binary-1000/kernel=linear,loss=squared",
    "svc/units-binary-5000/kernel=linear,C=100",
    "svc/cancer-300/kernel=linear,C=1000",
    "svc/moons-separable-300/C=1e+08,gamma=0.001",
    "svc/moons-separable-2200/C=0.01,gamma=0.001",
    "svc/smooth-flipped-4000/C=1",
    "svc/smooth-rare-4000/C=0.1",
    "svc/smooth-skewed-2500/class_weight=balanced",
    "logistic/timestamps-five-150/defaults",
    "logistic/orders-binary-5000-float32/defaults",
    "logistic/prices-rare-4000/class_weight=balanced",
    "logistic-cv/units-binary-1000/defaults",
    "features/timestamps-numbers-200-float32/gamma=scale,n_components=1000",
    "features/smooth-numbers-200/kernel=angular,n_components=1000",
    "projection/embeddings-numbers-200x513/n_components=100",
    "neighbors/timestamps-numbers-4000/metric=euclidean",
    "neighbors/units-numbers-8000x24-float32/metric=euclidean,algorithm=lsh",
]
TABLE = Table("smooth", 200, "numbers")

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="the command forks")


def judged(cell):
    split = cell.table.load()
    return Result(cell, run(cell, cell.ours, split), run_reference(cell, split))


@pytest.mark.parametrize("name", SAMPLE)
def test_a_cell_reaches_its_reference(name):
    result = judged(CELLS[name])
    assert result.verdict is Verdict.OK, result
    assert not result.misses_optimum, result


@pytest.mark.parametrize("by_kernel", [False, True])
def test_the_optima_are_scikit_learns(by_kernel):
    X, y, X_test, _ = Table("smooth", 200, "binary").load()
    signs, weights = 2.0 * y - 1, np.linspace(0.5, 3, len(y))
    basis = KernelBasis(X @ X.T, X_test @ X.T) if by_kernel else FeatureBasis(X, X_test)
    svc = LinearSVC(C=10, dual=False, tol=1e-12).fit(X, y, sample_weight=weights)
    scores = hinge_optimum(basis, signs, weights, 1 / 20, intercept=True)
    assert_allclose(scores, svc.decision_function(X_test), atol=1e-5)
    ridge = Ridge(5.0).fit(X, signs, sample_weight=weights)
    scores = squared_optimum(basis, signs, weights, 5.0, intercept=True)
    assert_allclose(scores, ridge.predict(X_test), atol=1e-9)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "cosine"])
def test_the_references_kernels_are_scikit_learns(kernel):
    split = TABLE.load()
    basis = basis_of(RidgeCell(TABLE, kernel=kernel).ours(split), split)
    predicted = squared_optimum(basis, split.y, np.ones(len(split.y)), 1.0, intercept=False)
    expected = KernelRidge(kernel=kernel).fit(split.X, split.y).predict(split.X_test)
    assert_allclose(predicted, expected, atol=1e-8)


class Shrunk(RidgeCell):
    """A bad model: its predictions are a fifth too small."""

    def use(self, model, split):
        return 0.8 * super().use(model, split)


class ShrunkAndWarning(Shrunk):
    def use(self, model, split):
        warnings.warn("Not converged.", ConvergenceWarning, stacklevel=1)
        return super().use(model, split)


@pytest.mark.parametrize(
    ("cell", "verdict", "fails"),
    [
        (RidgeCell(TABLE), Verdict.OK, False),
        (Shrunk(TABLE), Verdict.WRONG, True),
        (ShrunkAndWarning(TABLE), Verdict.WARNED, False),
        (Shrunk(TABLE, cliff=Cliff(Cost.ACCURACY, "known")), Verdict.CLIFF, False),
        (Shrunk(TABLE, cliff=Cliff(Cost.TIME, "known")), Verdict.WRONG, True),
    ],
)
def test_the_judge_flags_a_bad_model(cell, verdict, fails):
    assert judged(cell).verdict is verdict
    assert verdict.fails == fails


@pytest.mark.parametrize(
    ("score", "verdict", "misses_optimum"),
    [(0.896, Verdict.OK, False), (0.89, Verdict.OK, True), (0.889, Verdict.WRONG, True)],
)
def test_the_judges_thresholds(score, verdict, misses_optimum):
    result = Result(RidgeCell(TABLE), Run({"R2": score}), Run({"R2": 0.9}))
    assert (result.verdict, result.misses_optimum) == (verdict, misses_optimum)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_side_that_hangs_or_raises_fails_its_cell():
    def hang():
        while True:
            pass

    cell, good = RidgeCell(TABLE), Run({"R2": 0.9})
    stopped, raised = within(0.1, hang), within(20, lambda: 1 / 0)
    assert Result(cell, stopped, good).verdict is Verdict.STOPPED
    assert Result(cell, raised, good).verdict is Verdict.ERROR
    assert Result(cell, good, stopped).verdict is Verdict.ERROR


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_command_fails_for_a_bad_model_and_keeps_its_references(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sweep"])
    monkeypatch.setattr(command, "all_cells", lambda: [RidgeCell(TABLE), Shrunk(TABLE, alpha=0.5)])
    assert command.main() == 1
    assert "2 cells: 1 WRONG, 1 ok" in capsys.readouterr().out
    monkeypatch.setattr(sys, "argv", ["sweep", "defaults"])
    monkeypatch.setattr(command, "run_reference", lambda *_: Run(error="It was not kept."))
    assert command.main() == 0
