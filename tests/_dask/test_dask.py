"""On a real cluster of two worker processes on 127.0.0.1."""

import os
import signal
import subprocess
import sys
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import (
    CrossPolytopeHasher,
    CrossPolytopeNeighbors,
    DisCVectorizer,
    FactorizedProjection,
    HyperplaneHasher,
    NewtonSketchLogisticRegression,
    RandomProjectionTreeQuantizer,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
)
from sklearn_triplespin._dask.lazy import open_classes
from sklearn_triplespin._data.targets import ClassTargets
from sklearn_triplespin._glm.logistic import Binomial
from sklearn_triplespin._glm.make_rows import make_rows
from sklearn_triplespin._glm.plan import Planner
from sklearn_triplespin._glm.rows import Columns
from sklearn_triplespin._optimize.sketch import Sketch
from sklearn_triplespin._utils.n_jobs import thread_count
from tests._dask.layouts import LAYOUTS, in_rows, unknown_sizes
from tests._glm.problems import assert_optimal, assert_same, lasso_problem, problem
from tests._glm.routes import ByClass, fit_by
from tests.processes import run_python

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

pytestmark = [
    pytest.mark.xdist_group("dask"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
TRANSFORMERS = [
    TripleSpinRandomFeatures(gamma="scale", random_state=0),
    TripleSpinProjection(eps=0.9, random_state=0),
    FactorizedProjection(n_components=5, random_state=0),
    CrossPolytopeHasher(center=True, random_state=0),
    CrossPolytopeHasher(polytope_dim=2, encode="onehot", random_state=0),
    HyperplaneHasher(center=True, random_state=0),
]


@pytest.mark.parametrize("transformer", TRANSFORMERS, ids=lambda t: type(t).__name__)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_transforms_equal_those_in_memory(cluster, transformer, layout):
    X = problem(200, 150)[0]
    expected, lazy = (
        clone(transformer).fit_transform(X),
        clone(transformer).fit_transform(LAYOUTS[layout](X)),
    )
    assert isinstance(lazy, da.Array)
    assert lazy.numblocks[0] > 1
    assert (lazy.dtype, lazy.shape[1]) == (expected.dtype, expected.shape[1])
    assert abs(lazy.compute() - expected).max() < 1e-12


def test_an_automatic_width_counts_rows_of_known_chunks(local):
    X = problem(200, 150)[0]
    projection = TripleSpinProjection(eps=0.9)
    assert projection.fit(in_rows(X)).n_components_ == clone(projection).fit(X).n_components_


def test_fit_and_transform_read_nothing(local):
    def unreadable(chunk):
        raise AssertionError

    X = da.ones((10**7, 8), chunks=(10**6, 8)).map_blocks(unreadable, meta=np.empty((0, 0)))
    Z = TripleSpinRandomFeatures(n_components=4096).fit_transform(X)
    assert Z.shape == (10**7, 4096)
    assert np.prod(Z.chunksize) * 8 <= 2**27


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.filterwarnings("ignore:Dask currently has limited support")
def test_the_classifier_reaches_the_same_optimum(layout, n_classes, request):
    request.getfixturevalue("cluster" if layout == "empty chunks" else "local")
    X, y = problem(400, n_classes=n_classes)
    X, y, weights = (X[np.argsort(y)] + 50 * (layout != "sparse"), np.sort(y), np.arange(400) % 3)
    labels = np.array(["a", "b", "c"])[y]
    model = NewtonSketchLogisticRegression(class_weight="balanced", tol=1e-8)
    expected, lazy = clone(model).fit(X, labels, weights), LAYOUTS[layout]
    assert_same(model.fit(lazy(X), lazy(labels), lazy(weights)), expected)
    for method in "predict_proba", "predict_log_proba", "decision_function":
        np.testing.assert_allclose(
            getattr(model, method)(lazy(X)).compute(), getattr(expected, method)(X), atol=1e-6
        )
    np.testing.assert_array_equal(model.predict(lazy(X)).compute(), expected.predict(X))
    right = np.average(expected.predict(X) == labels, weights=weights)
    assert model.score(lazy(X), lazy(labels), lazy(weights)) == pytest.approx(right)


@pytest.mark.parametrize("solver", ["sketch", "sketch-cg", "exact"])
@pytest.mark.parametrize(
    ("shape", "n_classes", "planner"),
    [
        ((900, 4), 2, Planner),
        ((900, 4), 3, Planner),
        ((900, 4), 3, ByClass),
        ((100, 260), 2, Planner),
    ],
)
def test_every_solver_and_a_repeat_to_the_last_digit(local, solver, shape, n_classes, planner):
    X, y = problem(*shape, n_classes)
    model = NewtonSketchLogisticRegression(solver=solver, tol=1e-8, random_state=0)
    first, second = clone(model), clone(model)
    routes = fit_by(planner, first, in_rows(X), y)
    if planner is ByClass:
        assert all(route.endswith("per class") for route in routes)
    assert_same(first, model.fit(X, y))
    assert fit_by(planner, second, in_rows(X), y) == routes
    assert_same(first, second, atol=0)


def test_an_automatic_sketch_is_smaller_than_a_chunk(local):
    X, y = problem(4000, 8)
    model = one_step().set_params(solver="sketch-cg", random_state=0)
    assert model.fit(X, y).history_["sketch_size"].max() == 32 * 9
    assert model.fit(da.from_array(X, (400, -1)), y).history_["sketch_size"].max() == 100


def test_features_are_made_in_the_task_that_sums_them(cluster):
    X, y = problem(400, 5)
    model = make_pipeline(clone(TRANSFORMERS[0]), one_step())
    with distributed.get_task_stream(cluster) as stream:
        model.set_params(triplespinrandomfeatures__n_components=20)
        model.fit(da.from_array(X, (100, -1)), da.from_array(y, 100))
    assert len(stream.data) > 20
    assert max(task["nbytes"] for task in stream.data) < 100 * 20 * 8


def test_a_pipeline_on_a_data_frame(cluster):
    X, y = problem(300, 5)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(y=y)
    lazy = dd.from_pandas(frame, npartitions=3)
    model = make_pipeline(TRANSFORMERS[0], one_step())
    expected = clone(model).fit(frame.drop(columns="y"), y)
    model = clone(model).fit(lazy.drop(columns="y"), lazy["y"])
    assert_same(model[-1], expected[-1])
    assert model.score(lazy.drop(columns="y"), lazy["y"]) == np.mean(
        expected.predict(frame.drop(columns="y")) == y
    )
    assert list(model.feature_names_in_) == list("abcde")
    with pytest.raises(ValueError, match="same order"):
        model.predict(lazy[list("edcba")])


COLUMNS = list("abc")
REORDERINGS = {
    "shuffle": lambda f, how: f.shuffle("key", shuffle_method=how),
    "merge": lambda f, how: f.merge(
        dd.from_pandas(pd.DataFrame({"key": range(30), "other": 1}), npartitions=3),
        on="key",
        shuffle_method=how,
        broadcast=False,
    ),
    "set_index": lambda f, how: f.set_index("key", shuffle_method=how),
    "sort_values": lambda f, how: f.sort_values("key", shuffle_method=how),
    "drop_duplicates": lambda f, how: f.drop_duplicates(split_out=3, shuffle_method=how),
    "groupby": lambda f, how: f.groupby("id").max(split_out=3, shuffle_method=how),
    "sample": lambda f, how: f.map_partitions(lambda part: part.sample(frac=1)),
    "loc": lambda f, how: f.set_index("id", shuffle_method=how).loc[0:599],
    "one partition": lambda f, how: f.shuffle("key", npartitions=1, shuffle_method=how),
    "join": lambda f, how: f[COLUMNS].join([f[["y"]], f[["w"]]], how="outer"),
}


def one_step():
    """Passes are slow, and the first step already needs every row with its label."""
    return NewtonSketchLogisticRegression(tol=1)


def labelled_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((600, 3)), columns=COLUMNS)
    return frame.assign(
        y=(2 * frame.a + rng.logistic(size=600) > 0).astype(int),
        w=rng.integers(3, size=600),
        key=rng.integers(30, size=600),
        id=range(600),
    )


@pytest.fixture(params=["threads-disk", "synchronous-tasks", "cluster-p2p"])
def shuffle_method(request):
    scheduler, method = request.param.split("-")
    if scheduler == "cluster":
        client = request.getfixturevalue("client")
        with dask.config.set(scheduler=client), client.as_current():
            yield method
    else:
        with dask.config.set(scheduler=scheduler):
            yield method


@pytest.mark.parametrize("reorder", REORDERINGS)
def test_reordered_rows_keep_their_labels_and_weights(shuffle_method, reorder):
    frame = labelled_frame()
    lazy = REORDERINGS[reorder](dd.from_pandas(frame, npartitions=3), shuffle_method)
    given, in_memory = ((f[COLUMNS], f["y"], f["w"]) for f in (lazy, frame))
    expected = one_step().fit(*in_memory)
    model = clone(expected).fit(*given)
    assert_same(model, expected)
    assert model.score(*given) == pytest.approx(model.score(*in_memory))


@pytest.mark.parametrize("width", [8, 40])
def test_shuffled_rows_keep_their_labels_through_a_pipeline(shuffle_method, width):
    frame = labelled_frame()
    lazy = dd.from_pandas(frame, npartitions=3).shuffle("key", shuffle_method=shuffle_method)
    expected = make_pipeline(
        TripleSpinRandomFeatures(gamma="scale", n_components=width, random_state=0),
        TripleSpinProjection(5, random_state=0),
        one_step(),
    ).fit(frame[COLUMNS], frame["y"])
    model = clone(expected).fit(lazy[COLUMNS], lazy["y"])
    assert_same(model[-1], expected[-1], atol=1e-2)
    assert model.score(lazy[COLUMNS], lazy["y"]) == model.score(frame[COLUMNS], frame["y"])


def test_arrays_made_from_a_shuffled_frame(shuffle_method):
    frame = labelled_frame()
    lazy = dd.from_pandas(frame, npartitions=3).shuffle("key", shuffle_method=shuffle_method)
    expected = one_step().fit(frame[COLUMNS].to_numpy(), frame["y"])
    whole, kept = lazy.to_dask_array(), lazy.persist()
    aligned = [(whole[:, :3], whole[:, 3]), (kept[COLUMNS].values, kept["y"].values)]
    X = lazy[COLUMNS].values
    apart = [(X, lazy["y"].values), (X, lazy["y"]), (X, lazy["y"].compute())]
    if shuffle_method == "tasks":  # which orders the rows in the same way each time
        aligned, apart = aligned + apart, []
    for given in aligned:
        assert_same(clone(expected).fit(*given), expected, atol=1e-3)
    for given in apart:
        for method in clone(expected).fit, expected.score:
            with pytest.raises(ValueError, match="same shuffle"):
                method(*given)


def test_a_rechunk_is_no_shuffle(cluster):
    X, y = problem(200, 4)
    with cluster.as_current():
        lazy = da.from_array(X, (-1, 1)).rechunk((100, -1), method="p2p")
        model = one_step().fit(lazy, y)
    assert_same(model, clone(model).fit(X, y), atol=1e-3)


def test_rows_that_change_between_passes_are_refused(local):
    lazy = dd.from_pandas(labelled_frame(), npartitions=2)
    lazy = lazy.map_partitions(lambda part: part.sample(frac=0.5))
    with pytest.raises(ValueError, match="changed between two passes"):
        NewtonSketchLogisticRegression().fit(lazy[COLUMNS], lazy["y"])


def test_only_the_columns_in_use_are_read_from_parquet(local, tmp_path, monkeypatch):
    parquet = pytest.importorskip("pyarrow.parquet")
    frame = labelled_frame()
    dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path)
    lazy, read, columns = dd.read_parquet(tmp_path), parquet.ParquetFile.read, set()

    def spy(*arguments, **options):
        table = read(*arguments, **options)
        columns.update(table.column_names)
        return table

    monkeypatch.setattr(parquet.ParquetFile, "read", spy)
    model = one_step().fit(lazy[COLUMNS], lazy["y"] > 0)
    assert_same(model, clone(model).fit(frame[COLUMNS], frame["y"] > 0), atol=1e-3)
    assert columns & set(frame) == {*COLUMNS, "y"}


@pytest.mark.parametrize("chunks", [(70, -1), (70, 4)])
@pytest.mark.parametrize("kind", ["coo", "gcxs"])
def test_chunks_of_the_package_sparse(local, chunks, kind):
    sparse = pytest.importorskip("sparse")
    X, y = problem(200, 8)
    X[X < 0] = 0
    lazy = da.from_array(X, chunks).map_blocks(lambda chunk: sparse.COO(chunk).asformat(kind))
    labels = da.from_array(y, 70).map_blocks(sparse.COO)
    for transformer in TRANSFORMERS[0], TRANSFORMERS[-1]:
        found, expected = (clone(transformer).fit_transform(data) for data in (lazy, X))
        np.testing.assert_allclose(found.compute(), expected, atol=1e-12)
    model = one_step().fit(lazy, labels)
    assert_same(model, clone(model).fit(X, y), atol=1e-5)
    assert model.score(lazy, labels) == model.score(X, y)
    with pytest.raises(ValueError, match="fill value 1"):
        model.predict(lazy + 1).compute()


def test_xarray_is_lazy_only_if_it_holds_dask(local):
    xarray = pytest.importorskip("xarray")
    X = problem(50, 4)[0]
    model = TripleSpinProjection(2, random_state=0).fit(X)
    np.testing.assert_array_equal(model.transform(xarray.DataArray(X)), model.transform(X))
    with pytest.raises(TypeError, match="Make it a Dask array"):
        model.transform(xarray.DataArray(X).chunk(10))


def test_wide_features_split_chunks_of_unknown_size(local):
    X = problem(100, 2)[0]
    features = TripleSpinRandomFeatures(n_components=160, random_state=0)
    Z = features.fit_transform(unknown_sizes(X))
    assert max(Z.copy().compute_chunk_sizes().chunks[0]) == 4
    np.testing.assert_allclose(Z.compute(), features.transform(X), atol=1e-12)


def test_frames_of_nullable_and_categorical_types(local):
    X, y = problem(200, 4)
    frame = dd.from_pandas(pd.DataFrame(X).astype("Float32"), npartitions=2)
    labels = dd.from_pandas(pd.Series(y, dtype="category"), npartitions=2)
    model = one_step().fit(frame, labels)
    assert model.coef_.dtype == np.float32
    assert_same(model, clone(model).fit(X, y), atol=1e-4)


@pytest.mark.parametrize("first", [np.asarray, sp.coo_matrix])
def test_dense_and_sparse_chunks_together(local, first):
    X, y = problem(300, 3)
    X[:, 0] += 200
    kinds = [first, sp.csr_matrix, np.asarray]
    mixed = da.from_array(X, (100, -1)).map_blocks(
        lambda chunk, block_id: kinds[block_id[0]](chunk), meta=X[:0]
    )
    model = NewtonSketchLogisticRegression(tol=1e-8)
    assert_same(clone(model).fit(mixed, y), model.fit(X, y), atol=1e-5)


def test_sparse_chunks_of_columns(cluster):
    X = problem(200, 12)[0]
    columns = da.from_array(X, (-1, 1)).map_blocks(sp.coo_matrix)
    projection = TripleSpinProjection(3, random_state=0)
    with dask.config.set({"array.rechunk.method": "p2p"}):
        Y = projection.fit_transform(columns).compute()
    np.testing.assert_allclose(Y, projection.transform(X), atol=1e-12)


def test_the_classes_and_the_rows_are_counted_without_reading_X(local):
    def unreadable(chunk):
        raise AssertionError

    X = da.ones((90, 8), chunks=(30, 8)).map_blocks(unreadable, meta=np.empty((0, 0)))
    samples, classes = open_classes(X, np.repeat(["b", "a"], [70, 20]), 0.5)
    assert samples.n_rows == 90
    assert dict(zip(classes.labels, classes.totals, strict=True)) == {"a": 10, "b": 35}


def test_each_chunk_has_a_sketch_of_its_own(local):
    """One matrix for two equal chunks would double the squared length."""
    X, y = (da.from_array(np.concatenate([a, a]), (300, *a.shape[1:])) for a in problem(300))
    samples, _ = open_classes(X, y, None)
    targets = ClassTargets(np.arange(2, dtype=np.int32), np.ones(2))
    rows, sketch = (
        make_rows(samples, targets.encode, Binomial(), Columns(20, False), 1),
        Sketch(256, "hadamard", None, (0,)),
    )
    at = rows.evaluate(np.zeros((1, 20)))
    sketched = rows.total(at, lambda chunk, _: chunk.sketch(np.ones((1, 300)), sketch))
    assert np.sum(sketched**2) == pytest.approx(np.sum(X.compute() ** 2), rel=0.07)


def test_tasks_on_threads_leave_warnings_on():
    X, y = problem(20000, 2)
    for _ in range(3):
        with dask.config.set(scheduler="threads"), warnings.catch_warnings(action="always"):
            NewtonSketchLogisticRegression(tol=1).fit(da.from_array(X, (1000, -1)), y * 1.0)
            assert ("ignore", None, Warning, None, 0) not in warnings.filters


@pytest.fixture
def third_worker(cluster):
    """Without a nanny, since a cluster may hang if it closes while one restarts a worker."""
    options = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler.address]
    with subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 120
            while len(cluster.nthreads()) < 3:
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            yield process
        finally:
            process.kill()


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_worker_killed_midway_changes_nothing(third_worker, tmp_path):
    X, y = problem(4500)
    victim, reads = third_worker.pid, tmp_path / "reads"

    def read(chunk):
        with reads.open("a") as file:
            file.write("x")
        if os.getpid() == victim and reads.stat().st_size >= 10:
            os.kill(victim, signal.SIGKILL)
        return chunk

    model = NewtonSketchLogisticRegression(solver="sketch-cg", random_state=0)
    chunks = da.from_array(X, chunks=(750, -1))
    survivor = clone(model).fit(chunks.map_blocks(read, meta=X[:0]), y)
    assert third_worker.wait(10) == -signal.SIGKILL
    with dask.config.set(scheduler="synchronous"):
        assert_same(survivor, model.fit(chunks, y), atol=0)
    assert_same(survivor, model.fit(X, y), atol=1e-3)


def test_grid_search_on_joblibs_dask_back_end(cluster):
    def threads():
        from threadpoolctl import threadpool_limits

        with threadpool_limits(2):
            return thread_count(None)

    X, y = problem(200, 5)
    model = make_pipeline(TRANSFORMERS[0], NewtonSketchLogisticRegression())
    search = GridSearchCV(
        model, {"triplespinrandomfeatures__structure": ["hadamard", "hankel"]}, cv=2, n_jobs=-1
    )
    serial = clone(search).set_params(n_jobs=1).fit(X, y)
    with cluster.as_current(), joblib.parallel_config("dask", client=cluster):
        search.fit(X, y)
    np.testing.assert_array_equal(
        search.cv_results_["mean_test_score"], serial.cv_results_["mean_test_score"]
    )
    assert cluster.submit(threads).result() == 1


def test_bad_input_is_explained(local):
    X, y = problem(200)
    lazy, features = in_rows(X), clone(TRANSFORMERS[0]).fit(X)
    for refuser in (
        CrossPolytopeNeighbors().fit,
        RandomProjectionTreeQuantizer().fit,
        DisCVectorizer().fit,
        features.exact_kernel,
    ):
        with pytest.raises(TypeError, match="cannot take a Dask"):
            refuser(lazy)
    classify = NewtonSketchLogisticRegression().fit
    with_nan = X.copy()
    with_nan[-1, 0] = np.nan
    for message, call in {
        "expecting 20": lambda: features.transform(lazy[:, 1:]),
        "2D array": lambda: features.transform(lazy[:, 0]),
        "NaN": lambda: features.transform(in_rows(with_nan)).compute(),
        "contains NaN": lambda: classify(in_rows(with_nan), y),
        "inconsistent numbers": lambda: classify(lazy, y[1:]),
        "compute_chunk_sizes": lambda: classify(unknown_sizes(X), da.from_array(y, chunks=70)),
        "Unknown label type": lambda: classify(lazy, X[:, 0]),
        "set_output": lambda: clone(features).set_output(transform="pandas").fit_transform(lazy),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_dask_is_not_imported_without_need():
    code = """
import sys, sklearn_triplespin
sklearn_triplespin.HyperplaneHasher().fit_transform([[1]])
print("dask" in sys.modules)
"""
    assert run_python(code).strip() == "False"


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_elastic_net_on_chunks(local, n_classes, form):
    X, y = lasso_problem(400, 700 if n_classes == 2 else 12, n_classes, density=0.3)
    chunks = da.from_array(X, chunks=(200, -1)).map_blocks(form, meta=form(np.empty((0, 0))))
    model = NewtonSketchLogisticRegression(C=0.1, l1_ratio=0.7, tol=1e-8, random_state=0)
    assert_optimal(model.fit(chunks, da.from_array(y, chunks=200)), X, y)
