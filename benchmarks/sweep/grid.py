"""The cells of the sweep: the kernel machines' by theme, and then each other estimator's."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic

from .cell import Cell
from .logistic import LogisticCell, LogisticCVCell
from .machines import ClassifierCell, RidgeCell
from .neighbors import NeighborsCell
from .svm import hinge_cells, svr_cells
from .tables import Table
from .transforms import FactorizedCell, FeaturesCell, ProjectionCell
from .tuned import tuned_cells

RAW = "prices", "timestamps", "units", "orders"
BUNDLED_CLASSES = Table("cancer", 300), Table("wine", 90), Table("iris", 75), Table("digits", 600)
REAL_NUMBERS = (
    "california", "elevators", "keggdirected", "kin40k", "modis", "pol", "protein", "sgemm",
)  # fmt: skip
KERNELS = (
    "rbf", "laplacian", "exponential", "angular", "arccos", "linear", "poly", "cosine",
    Matern(2.0), RationalQuadratic(2.0), RBF(3.0) * DotProduct(),
)  # fmt: skip
STRUCTURES = "hadamard", "hadamard_gaussian", "circulant", "skew_circulant", "toeplitz", "hankel"
DISTRIBUTIONS = "gaussian", "rademacher", "limited_independence", "sparse", "sphere", "triplespin"

# Rows on each side of the sizes up to which the hinge and the squared loss are solved directly.
HINGE_ROWS = 2000, 2200
SQUARED_ROWS = 4000, 4200


def raw_and_scaled(table: Table) -> tuple[Table, Table]:
    return table, replace(table, scaled=True)


def raw_tables() -> Iterator[Cell]:
    for source, rows in product(RAW, (150, 1000, 6000)):
        numbers, labels = Table(source, rows, "numbers"), Table(source, rows, "binary")
        yield RidgeCell(numbers, kernel="linear")
        yield RidgeCell(numbers, kernel="linear", fit_intercept=True)
        yield ClassifierCell(labels, kernel="linear")
        yield ClassifierCell(labels, kernel="linear", loss="squared")
    for source, rows in product(RAW, (500, 2500)):
        numbers, labels = Table(source, rows, "amounts"), Table(source, rows, "binary")
        yield RidgeCell(numbers, gamma="scale", fit_intercept=True)
        yield ClassifierCell(labels)
        yield ClassifierCell(labels, kernel="poly", degree=2, coef0=1.0)
    for form, rows in product(({"float32": True}, {"sparse": True}), (1000, 5000)):
        numbers = Table("orders", rows, "amounts", **form)
        yield RidgeCell(numbers, kernel="linear", fit_intercept=True)
        yield ClassifierCell(Table("orders", rows, "binary", **form), kernel="linear")
    for form in {"float32": True}, {"sparse": True}:
        yield RidgeCell(Table("counts", 4200, "numbers", **form), alpha=0.01)
        yield ClassifierCell(Table("counts", 2500, "binary", **form), C=10.0)
    for rows, C in product((500, 5000), (1e-4, 1e-2, 1e2, 1e4)):
        yield ClassifierCell(Table("units", rows, "binary"), kernel="linear", C=C)


def bundled_tables() -> Iterator[Cell]:
    for raw in BUNDLED_CLASSES:
        for table, kernel, C in product(raw_and_scaled(raw), ("rbf", "linear", "poly"), (1.0, 1e3)):
            yield ClassifierCell(table, kernel=kernel, C=C)
        yield ClassifierCell(raw, loss="squared")
    for table, kernel in product(raw_and_scaled(Table("diabetes", 300)), ("rbf", "linear", "poly")):
        yield RidgeCell(table, kernel=kernel, gamma="scale")
        yield RidgeCell(table, kernel=kernel, gamma="scale", alpha=1e-3, fit_intercept=True)


def real_tables() -> Iterator[Cell]:
    for source in REAL_NUMBERS:
        raw, scaled = raw_and_scaled(Table(source, 4200))
        yield RidgeCell(raw, kernel="linear", fit_intercept=True)
        yield RidgeCell(raw, gamma="scale", fit_intercept=True)
        yield RidgeCell(scaled, alpha=0.01, fit_intercept=True)
    for table in raw_and_scaled(Table("magic", 3000)):
        yield ClassifierCell(table)
        yield ClassifierCell(table, C=100.0)
        yield ClassifierCell(table, kernel="linear")
    for table in raw_and_scaled(Table("letter", 2200)):
        yield ClassifierCell(table, kernel="linear")
    yield ClassifierCell(Table("letter", 2200, scaled=True), C=10.0)


def hard_labels() -> Iterator[Cell]:
    for target, rows, C in product(("flipped", "rare"), (1000, 4000), (0.1, 1.0, 100.0)):
        yield ClassifierCell(Table("smooth", rows, target), C=C)
    for target in "flipped", "rare":
        table = Table("smooth", 4500, target)
        yield ClassifierCell(table, loss="squared")
        yield ClassifierCell(table, kernel="linear")
        yield ClassifierCell(table, n_components=300)
        yield ClassifierCell(replace(table, rows=2500), n_components=3000)
    yield ClassifierCell(Table("smooth", 7000, "rare"), C=0.1)
    for target, rows in product(("rare", "skewed"), (1000, 2500)):
        table = Table("smooth", rows, target)
        yield ClassifierCell(table, class_weight="balanced")
        yield ClassifierCell(table, class_weight={1: 20})
        yield ClassifierCell(table, class_weight="balanced", loss="squared")
        yield ClassifierCell(table, class_weight="balanced", kernel="linear")
    for alpha in 0.01, 1.0, 100.0:
        yield RidgeCell(Table("smooth", 4200, "noisy"), alpha=alpha)


def log_grids() -> Iterator[Cell]:
    """The first is every other point of the grid in scikit-learn's example "RBF SVM parameters"."""
    for C, gamma in product(range(-2, 11, 2), range(-9, 4, 2)):
        yield ClassifierCell(Table("moons", 300, "separable"), C=10.0**C, gamma=10.0**gamma)
    many_moons = Table("moons", 2200, "separable")
    for C, gamma in product((1e-2, 1e2, 1e6, 1e8), (1e-7, 1e-3, 1.0)):
        yield ClassifierCell(many_moons, C=C, gamma=gamma)
    # At the other values of gamma, the kernel's rounding hides this optimum from the reference.
    yield ClassifierCell(many_moons, C=1e10, gamma=1e-3)
    for C, loss in product((1e-2, 1e2, 1e6, 1e10), ("squared_hinge", "squared")):
        yield ClassifierCell(Table("smooth", 150, "binary"), C=C, gamma=0.01, loss=loss)
        yield ClassifierCell(Table("plane", 3000, "separable"), C=C, kernel="linear", loss=loss)
        yield ClassifierCell(Table("smooth", 3000, "binary"), C=C, n_components=200, loss=loss)
    for alpha, gamma in product((1e-10, 1e-6, 1e-3, 1.0, 1e3), (1e-4, 1e-2, 1.0, 1e2)):
        yield RidgeCell(Table("smooth", 500, "precise"), alpha=alpha, gamma=gamma)
    for alpha, gamma in product((1e-3, 1.0), (1e-2, 1.0)):
        yield RidgeCell(Table("smooth", 4200, "numbers"), alpha=alpha, gamma=gamma)
    weak = {"alpha": 1e-8, "gamma": 0.01}
    yield RidgeCell(Table("smooth", 4000, "precise"), **weak)
    yield RidgeCell(Table("smooth", 4200, "precise"), **weak)
    yield RidgeCell(Table("smooth", 4200, "precise", float32=True), n_components=500, **weak)


def kernels() -> Iterator[Cell]:
    for kernel in KERNELS:
        yield RidgeCell(Table("smooth", 500, "numbers"), kernel=kernel, alpha=0.1)
        yield ClassifierCell(Table("smooth", 500, "five"), kernel=kernel, C=10.0)
        yield ClassifierCell(Table("smooth", 2200, "binary"), kernel=kernel)
    for kernel in "laplacian", "exponential":
        yield RidgeCell(Table("smooth", 4200, "numbers"), kernel=kernel)
    for kernel in "poly", "arccos":
        yield RidgeCell(Table("smooth", 4200, "numbers"), kernel=kernel)
    yield RidgeCell(Table("counts", 500, "numbers"), kernel="chi2", alpha=0.1)
    yield ClassifierCell(Table("counts", 2200, "binary", 20), kernel="chi2")
    for rows, degree in product((400, 2500), (2, 3)):
        yield ClassifierCell(Table("units", rows, "binary", 4), kernel="poly", degree=degree)
        yield ClassifierCell(
            Table("counts", rows, "binary", 6), kernel="poly", degree=degree, gamma=1.0
        )
    for kernel in "laplacian", "exponential", "angular", "arccos", Matern(2.0):
        yield RidgeCell(Table("smooth", 2000, "numbers"), kernel=kernel, n_components=300)
        yield ClassifierCell(Table("smooth", 2000, "binary"), kernel=kernel, n_components=300)


def changes_of_route() -> Iterator[Cell]:
    for rows, float32 in product((190, 210, *HINGE_ROWS), (False, True)):
        yield ClassifierCell(Table("smooth", rows, "binary", float32=float32), C=10.0)
    for rows in SQUARED_ROWS:
        yield RidgeCell(Table("smooth", rows, "amounts", float32=True), fit_intercept=True)
        yield ClassifierCell(Table("smooth", rows, "binary"), loss="squared", C=10.0)
    for columns in 1000, 1100:
        yield RidgeCell(Table("plane", 4200, "numbers", columns), kernel="linear")
        yield ClassifierCell(Table("counts", 2200, "binary", columns, sparse=True), kernel="linear")
    rough = {"kernel": "laplacian", "gamma": 1.0, "alpha": 0.1}
    yield RidgeCell(Table("steps", 6700, "numbers", 32), **rough)
    yield RidgeCell(Table("steps", 6700, "numbers", 33), **rough)
    for rows, width in (200, 1000), (3000, 100), (3000, 1000), (4300, 4000), (4300, 4200):
        yield RidgeCell(Table("smooth", rows, "numbers"), alpha=0.01, n_components=width)
        yield ClassifierCell(Table("smooth", rows, "binary"), C=10.0, n_components=width)
    many_classes = Table("smooth", 2200, "five", float32=True)
    yield ClassifierCell(many_classes, C=400.0, n_components=256)
    yield ClassifierCell(many_classes, C=1000.0, n_components=256)


def logistic() -> Iterator[Cell]:
    for source, rows, target in product(RAW, (150, 6000), ("binary", "five")):
        yield LogisticCell(Table(source, rows, target))
    for form in {"float32": True}, {"sparse": True}:
        yield LogisticCell(Table("orders", 5000, "binary", **form))
    for source, C in product(("units", "plane"), (1e-4, 1e-2, 1e2, 1e4)):
        yield LogisticCell(Table(source, 1000, "separable"), C=C)
    for target, weight in product(("flipped", "rare", "skewed"), (None, "balanced")):
        yield LogisticCell(Table("prices", 4000, target), class_weight=weight)
    for raw in (*BUNDLED_CLASSES, Table("magic", 10000), Table("letter", 3000)):
        yield from map(LogisticCell, raw_and_scaled(raw))
    for target, l1_ratio, C in product(("binary", "five"), (0.5, 1.0), (0.01, 1.0)):
        yield LogisticCell(Table("plane", 1000, target, 50), l1_ratio=l1_ratio, C=C)
    # Wide and tall, small and large, dense and sparse rows each have their own Hessian.
    for (rows, columns), target in product(((200, 600), (2000, 600)), ("binary", "five")):
        yield LogisticCell(Table("embeddings", rows, target, columns))
        yield LogisticCell(Table("counts", rows, target, columns, sparse=True))
    for source, float32 in product(("plane", "embeddings"), (False, True)):
        yield LogisticCell(Table(source, 20000, "binary", 100, float32=float32))
    for solver in "sketch", "sketch-cg", "exact":
        yield LogisticCell(Table("orders", 6000, "binary"), solver=solver)


def cross_validation() -> Iterator[Cell]:
    for source, target in product(RAW, ("binary", "skewed")):
        yield LogisticCVCell(Table(source, 1000, target))
    for target, scoring in product(("flipped", "rare"), ("neg_log_loss", "roc_auc", "f1")):
        yield LogisticCVCell(Table("plane", 2000, target), scoring=scoring)
    yield LogisticCVCell(Table("plane", 2000, "rare"), class_weight="balanced")
    yield from map(LogisticCVCell, raw_and_scaled(Table("magic", 3000)))


def features() -> Iterator[Cell]:
    few = {"n_components": 1000}
    for source, float32 in product(RAW, (False, True)):
        yield FeaturesCell(Table(source, 200, "numbers", float32=float32), gamma="scale", **few)
    for gamma in 1e-9, 1e-5, 1e-2, 1.0, 1e3:
        yield FeaturesCell(Table("smooth", 200, "numbers"), gamma=gamma, **few)
    narrow, sparse = Table("smooth", 200, "numbers"), Table("counts", 200, "numbers", sparse=True)
    for kernel in "laplacian", "exponential", "angular", "arccos", Matern(2.0), RationalQuadratic():
        gamma = {"gamma": "scale"} if kernel in ("laplacian", "exponential") else {}
        for table in narrow, sparse, Table("prices", 200, "numbers"):
            yield FeaturesCell(table, kernel=kernel, **gamma, **few)
    for columns, width in product((2, 64, 65, 600), (101, 1000)):
        table = Table("plane", 200, "numbers", columns)
        yield FeaturesCell(table, gamma="scale", n_components=width)
    for structure in STRUCTURES:
        yield FeaturesCell(sparse, gamma="scale", structure=structure, **few)
    for source in "california", "pol":
        yield FeaturesCell(Table(source, 200), gamma="scale", **few)


def projections() -> Iterator[Cell]:
    for source, float32 in product(("units", "timestamps", "orders"), (False, True)):
        table = Table(source, 200, "numbers", 600, float32=float32)
        yield ProjectionCell(table, n_components=256)
    for columns, width in product((100, 512, 513, 2000), (16, 100)):
        yield ProjectionCell(Table("embeddings", 200, "numbers", columns), n_components=width)
    sparse = Table("counts", 200, "numbers", 1000, sparse=True)
    for structure in STRUCTURES:
        yield ProjectionCell(sparse, n_components=100, structure=structure)
    for distribution in DISTRIBUTIONS:
        yield FactorizedCell(sparse, n_components=100, distribution=distribution)


def neighbors() -> Iterator[Cell]:
    for source, metric in product(RAW, ("euclidean", "cosine", "cityblock")):
        yield NeighborsCell(Table(source, 4000, "numbers"), metric=metric)
    for source, float32 in product(RAW, (False, True)):
        table = Table(source, 8000, "numbers", 24, float32=float32)
        yield NeighborsCell(table, metric="euclidean", algorithm="lsh")
    # A tree, a scan and codes, as the columns and the rows grow.
    for columns, rows in product((3, 15, 16), (300, 20000)):
        yield NeighborsCell(Table("plane", rows, "numbers", columns), metric="euclidean")
    embeddings = Table("embeddings", 20000, "numbers", 48, float32=True)
    for metric, algorithm in product(("cosine", "euclidean"), ("auto", "lsh", "brute")):
        yield NeighborsCell(embeddings, metric=metric, algorithm=algorithm)
    for recall, k in (0.8, 10), (0.99, 10), (0.95, 1), (0.95, 100):
        yield NeighborsCell(embeddings, algorithm="lsh", target_recall=recall, n_neighbors=k)
    for metric in "cosine", "euclidean", "cityblock":
        yield NeighborsCell(Table("counts", 4000, "numbers", sparse=True), metric=metric)
    for source in "california", "keggdirected", "letter":
        yield NeighborsCell(Table(source, 10000), metric="euclidean", algorithm="lsh")


GROUPS = (
    raw_tables, bundled_tables, hard_labels, log_grids, kernels, changes_of_route, real_tables,
    svr_cells, hinge_cells, tuned_cells, logistic, cross_validation, features, projections,
    neighbors,
)  # fmt: skip


def all_cells() -> list[Cell]:
    """Each once, though several groups may list it."""
    return list({cell.name: cell for group in GROUPS for cell in group()}.values())
