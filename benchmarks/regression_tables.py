"""Tables for regression, in their own units: real ones, and seeded synthetic ones."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from sklearn import datasets as bundled

from sklearn_triplespin._utils.typing import Array

from .datasets import MissingDataError, find
from .sweep import tables as synthetic

SIX = "pol", "kin40k", "protein", "elevators", "keggdirected", "california"
# The test rows of a large or a synthetic table.
TEST_ROWS = 2000
# Where Debian's ferret-datasets installs it.
WINDS = Path("/usr/share/ferret-vis/data/monthly_navy_winds.cdf")


class Table(NamedTuple):
    X: Array
    y: Array
    X_test: Array
    y_test: Array

    def cut(self, n_rows: int | None, n_test_rows: int | None = TEST_ROWS) -> "Table":
        """At most so many, at random."""
        rng = np.random.default_rng(0)
        train = np.sort(rng.permutation(len(self.y))[:n_rows])
        test = np.sort(rng.permutation(len(self.y_test))[:n_test_rows])
        return Table(self.X[train], self.y[train], self.X_test[test], self.y_test[test])


def _split(X: Array, y: Array, n_test_rows: int = TEST_ROWS) -> Table:
    test, train = np.split(np.random.default_rng(0).permutation(len(y)), [n_test_rows])
    return Table(X[train], y[train], X[test], y[test])


def real(folder: Path | None, name: str) -> Table:
    with np.load(find(folder, f"tables/{name}.npz")) as file:
        X, y, test = file["X"].astype(float), file["y"], file["test"]
    y = y.astype(float) if y.dtype.kind == "f" else np.unique(y, return_inverse=True)[1]
    return Table(X[~test], y[~test], X[test], y[test])


def winds() -> Table:
    """The eastward wind in each month, latitude and longitude."""
    if not WINDS.exists():
        raise MissingDataError(f"{WINDS.name} was not found; install Debian's ferret-datasets")
    with scipy.io.netcdf_file(WINDS, mmap=False) as file:
        speeds = file.variables["UWND"][:].astype(float)
    cells = np.indices(speeds.shape, float).reshape(speeds.ndim, -1).T
    return _split(cells, speeds.ravel())


def friedman(n_rows: int) -> Table:
    """With a noise of 1 in the training rows. The test rows have the truth."""
    X, y = bundled.make_friedman1(n_rows, noise=1, random_state=0)
    return Table(X, y, *bundled.make_friedman1(TEST_ROWS, random_state=1))


def large(folder: Path | None) -> dict[str, Callable[[], Table]]:
    return {
        "sgemm": lambda: real(folder, "sgemm").cut(None),
        "modis": lambda: real(folder, "modis").cut(None),
        "winds": winds,
        "friedman": partial(friedman, 200_000),
    }


def _categories(rng: np.random.Generator, n: int) -> tuple[Array, Array]:
    """Six columns, each the arbitrary code of one of 40 categories, whose effects add up."""
    X = rng.integers(40, size=(n, 6))
    return X.astype(float), rng.normal(size=(6, 40))[np.arange(6), X].sum(axis=1)


def _rules(rng: np.random.Generator, n: int) -> tuple[Array, Array]:
    """A sum of 12 rules, each on two of 20 features."""
    X, pairs = rng.normal(size=(n, 20)), rng.integers(20, size=(12, 2))
    return X, (X[:, pairs] > rng.normal(0, 0.5, pairs.shape)).all(axis=2) @ rng.normal(size=12)


def _friedman(make: Callable[..., tuple[Array, Array]], rng: np.random.Generator, n: int) -> tuple:
    return make(n, random_state=rng.integers(2**31))


SYNTHETIC = {
    "friedman1": partial(_friedman, bundled.make_friedman1),
    "friedman2": partial(_friedman, bundled.make_friedman2),
    "friedman3": partial(_friedman, bundled.make_friedman3),
    **{name: synthetic.SYNTHETIC[name] for name in ("plane", "orders", "counts", "embeddings")},
}
# These are made for trees.
FOR_TREES = {"steps": synthetic.steps, "rules": _rules, "categories": _categories}


def generated(name: str, n_rows: int) -> Table:
    """With noise of a fifth of the function's deviation."""
    rng = np.random.default_rng(0)
    X, function = (SYNTHETIC | FOR_TREES)[name](rng, n_rows + TEST_ROWS)
    return _split(X, synthetic.numbers(rng, function / function.std()))


def diabetes() -> Table:
    return _split(*bundled.load_diabetes(return_X_y=True, scaled=False), n_test_rows=100)
