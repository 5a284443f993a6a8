"""The sweep's data: seeded synthetic tables, scikit-learn's bundled ones, and real ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit
from sklearn import datasets as bundled
from sklearn.preprocessing import StandardScaler

from sklearn_triplespin._utils.typing import Array, Data

from ..datasets import find

# With so many, a difference of 0.005 in accuracy is 25 rows.
TEST_ROWS = 5000


class Split(NamedTuple):
    X: Data
    y: Array
    X_test: Data
    y_test: Array


def dense(X: Data) -> Array:
    """In float64."""
    return np.asarray(X.toarray() if sp.issparse(X) else X, np.float64)


# Each of these gives n rows of d columns, and a number that depends on them.


def smooth(rng: np.random.Generator, n: int, d: int = 6) -> tuple[Array, Array]:
    X = rng.normal(size=(n, d))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2 + X[:, 3]


def plane(rng: np.random.Generator, n: int, d: int = 8) -> tuple[Array, Array]:
    X = rng.normal(size=(n, d))
    return X, X @ rng.normal(size=d) / np.sqrt(d)


def steps(rng: np.random.Generator, n: int, d: int = 4) -> tuple[Array, Array]:
    """A target with jumps. All columns but four are zero."""
    X = np.zeros((n, d))
    X[:, :4] = rng.normal(size=(n, 4))
    return X, np.floor(X[:, :4]).sum(axis=1)


def units(rng: np.random.Generator, n: int, d: int = 10) -> tuple[Array, Array]:
    """Columns of equal use, off centre, in units from 0.01 to 100000."""
    X, target = plane(rng, n, d)
    return (X + 4) * np.geomspace(1e-2, 1e5, d), target


def prices(rng: np.random.Generator, n: int, d: int = 5) -> tuple[Array, Array]:
    X, target = plane(rng, n, d - 1)
    price = rng.lognormal(12.5, 0.8, n).round()
    return np.column_stack([X, price]), target + 0.3 * np.log(price)


def timestamps(rng: np.random.Generator, n: int, d: int = 5) -> tuple[Array, Array]:
    """The last column is a Unix time, within two years."""
    X, target = plane(rng, n, d - 1)
    years = rng.uniform(0, 2, n)
    return np.column_stack([X, (1.65e9 + 3.15e7 * years).round()]), target + 0.5 * years


def orders(rng: np.random.Generator, n: int, d: int = 24) -> tuple[Array, Array]:
    """A price, a Unix time, an age, a count, and two categories in one-hot columns."""
    price, age, count = rng.lognormal(5, 1.2, n), rng.integers(18, 80, n), rng.poisson(2, n)
    time = rng.integers(1.6e9, 1.7e9, n)
    n_shops = d - 8
    shop, season = rng.zipf(1.5, n) % n_shops, rng.integers(4, size=n)
    X = np.column_stack([price, time, age, count, np.eye(n_shops)[shop], np.eye(4)[season]])
    effects = rng.normal(size=n_shops)[shop] + season / 2
    return X, effects + np.log(price) / 2 + age / 30 - count / 2


def counts(rng: np.random.Generator, n: int, d: int = 60) -> tuple[Array, Array]:
    """Counts of words, of which most are rare."""
    X = rng.poisson(3 / np.arange(1, d + 1), (n, d)).astype(float)
    X[:, 0] += 1
    return X, np.sqrt(X) @ rng.normal(size=d)


def embeddings(rng: np.random.Generator, n: int, d: int = 128) -> tuple[Array, Array]:
    """Rows near a curved surface of 8 dimensions."""
    hidden, target = smooth(rng, n, 8)
    return np.tanh(hidden @ rng.normal(size=(8, d)) / 3) + rng.normal(0, 0.02, (n, d)), target


def moons(rng: np.random.Generator, n: int) -> tuple[Array, Array]:
    return bundled.make_moons(n, noise=0.2, random_state=rng.integers(2**31))


SYNTHETIC = {
    make.__name__: make
    for make in (smooth, plane, steps, units, prices, timestamps, orders, counts, embeddings, moons)
}
BUNDLED = {
    "cancer": bundled.load_breast_cancer,
    "diabetes": partial(bundled.load_diabetes, scaled=False),
    "digits": bundled.load_digits,
    "iris": bundled.load_iris,
    "wine": bundled.load_wine,
}


# Each of these turns a standardised number into y.


def numbers(rng: np.random.Generator, target: Array, noise: float = 0.2) -> Array:
    return target + rng.normal(0, noise, len(target))


def classes(rng: np.random.Generator, target: Array, shares: tuple[float, ...]) -> Array:
    """Labels that cut the numbers at these quantiles."""
    values = numbers(rng, target)
    return np.digitize(values, np.quantile(values, shares))


def flipped(rng: np.random.Generator, target: Array) -> Array:
    """Two classes, with a quarter of the labels wrong."""
    labels = classes(rng, target, (0.5,))
    return np.where(rng.random(len(labels)) < 0.25, 1 - labels, labels)


def rare(rng: np.random.Generator, target: Array) -> Array:
    """Chance events, in about 4% of the rows."""
    return rng.binomial(1, expit(1.3 * target - 4))


TARGETS: dict[str, Callable[[np.random.Generator, Array], Array]] = {
    "numbers": numbers,
    "precise": partial(numbers, noise=1e-3),
    "noisy": partial(numbers, noise=1.5),
    "amounts": lambda rng, target: 3e5 + 5e4 * numbers(rng, target),
    "binary": partial(classes, shares=(0.5,)),
    "separable": lambda rng, target: (target > 0).astype(int),
    "flipped": flipped,
    "rare": rare,
    "skewed": partial(classes, shares=(0.85, 0.95)),
    "five": partial(classes, shares=(0.2, 0.4, 0.6, 0.8)),
}


@dataclass(frozen=True)
class Table:
    """A source in SYNTHETIC or BUNDLED, or else the name of a file in ``DIR/tables``."""

    source: str
    rows: int
    target: str | None = None  # in TARGETS, for a synthetic source
    columns: int | None = None
    scaled: bool = False
    float32: bool = False
    sparse: bool = False

    @property
    def name(self) -> str:
        shape = f"{self.rows}x{self.columns}" if self.columns else str(self.rows)
        forms = [form for form in ("scaled", "float32", "sparse") if getattr(self, form)]
        return "-".join(filter(None, [self.source, self.target, shape, *forms]))

    def load(self, folder: Path | None = None) -> Split:
        X, y = self._training_then_test_rows(folder)
        if self.scaled:
            X = StandardScaler().fit(X[: self.rows]).transform(X)
        X = X.astype(np.float32 if self.float32 else np.float64)
        if self.sparse:
            X = sp.csr_matrix(X)
        return Split(X[: self.rows], y[: self.rows], X[self.rows :], y[self.rows :])

    def _training_then_test_rows(self, folder: Path | None) -> tuple[Array, Array]:
        rng = np.random.default_rng(0)
        if self.source in SYNTHETIC:
            width = {"d": self.columns} if self.columns else {}
            X, target = SYNTHETIC[self.source](rng, self.rows + TEST_ROWS, **width)
            return X, TARGETS[self.target](rng, (target - target.mean()) / target.std())
        if self.source in BUNDLED:
            X, y = BUNDLED[self.source](return_X_y=True)
            order = rng.permutation(len(y))
            return X[order], y[order]
        with np.load(find(folder, f"tables/{self.source}.npz")) as file:
            X, y, is_test = file["X"], file["y"], file["test"]
        training = rng.permutation(np.flatnonzero(~is_test))[: self.rows]
        test = rng.permutation(np.flatnonzero(is_test))[:TEST_ROWS]
        order = np.concatenate([training, test])
        return X[order], y[order]
