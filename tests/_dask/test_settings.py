"""scikit-learn's configuration in tasks, and Dask's query planning."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import (
    CrossPolytopeHasher,
    FactorizedProjection,
    HyperplaneHasher,
    NewtonSketchLogisticRegression,
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
)
from tests.processes import run_python

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

pytestmark = [
    pytest.mark.xdist_group("dask"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
X = np.random.default_rng(4).normal(size=(90, 6))
y = (X[:, 0] + X[:, 1] ** 2 > 1).astype(int)


@pytest.fixture(params=["synchronous", "threads", "client"])
def scheduler(request):
    name = request.param
    with dask.config.set(scheduler=request.getfixturevalue(name) if name == "client" else name):
        yield


@pytest.mark.skipif("sparse_interface" not in get_config(), reason="needs a later scikit-learn")
@pytest.mark.parametrize(
    ("setting", "kind"), [("sparray", sp.csr_array), ("spmatrix", sp.csr_matrix)]
)
def test_a_lazy_result_keeps_the_configuration_of_its_call(scheduler, setting, kind):
    hasher = CrossPolytopeHasher(encode="onehot").fit(X)
    with config_context(sparse_interface=setting):
        lazy = hasher.transform(da.from_array(X, chunks=(30, 6)))
    with config_context(transform_output="pandas"):
        assert type(lazy.compute()) is type(lazy._meta) is kind


def test_the_passes_of_a_fit_keep_the_configuration(scheduler):
    from sklearn_triplespin._dask.lazy import reduce_rows

    rows = da.from_array(X, chunks=(30, 6))
    with config_context(working_memory=7):
        seen = reduce_rows(None, rows, lambda _: [get_config()["working_memory"]], list.__add__)
    assert seen == [7, 7, 7]


def test_threads_leave_the_filters_of_warnings_as_they_were():
    rows, model = da.from_array(X, chunks=(3, 6)), NewtonSketchLogisticRegression(tol=0.1)
    model.fit(rows[:9], y[:9])  # imports may add filters
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with dask.config.set(scheduler="threads", num_workers=4):
            model.fit(rows, y)
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def compare_every_estimator_with_memory():
    features = TripleSpinRandomFeatures(gamma="scale", n_components=16, random_state=0)
    logistic = NewtonSketchLogisticRegression(tol=1e-8)
    models = [
        features,
        TripleSpinProjection(3, random_state=0),
        FactorizedProjection(n_components=3, random_state=0),
        CrossPolytopeHasher(encode="onehot", center=True, random_state=0),
        HyperplaneHasher(center=True, random_state=0),
        make_pipeline(features, logistic),
        TripleSpinKernelRidge(n_components=16, tol=1e-8, random_state=0),
        TripleSpinKernelClassifier(tol=1e-8, random_state=0),
    ]
    frame = dd.from_pandas(pd.DataFrame(np.c_[X, y]), npartitions=2)
    inputs = [
        (da.from_array(2 * X, chunks=(50, 4)) / 2, da.from_array(y, chunks=40)),
        (da.from_array(X, chunks=(50, 6)).persist(), y),
        (frame[list(range(6))], frame[6]),
    ]
    for model in models:
        method = "predict" if hasattr(model, "predict") else "transform"
        reference = clone(model).fit(X, y)
        for rows, targets in inputs:
            fitted = clone(model).fit(rows, targets)
            lazy = getattr(fitted, method)(rows)
            assert isinstance(lazy, da.Array) or hasattr(rows, "columns")
            assert abs(lazy.compute() - getattr(reference, method)(X).astype(float)).max() < 1e-6
            if method == "predict":
                assert fitted.score(rows, targets) == pytest.approx(reference.score(X, y))
    rows = inputs[1][0]
    total = (features.fit_transform(rows)[10:, :6] + rows[10:]).sum()
    assert total.compute() == pytest.approx((features.transform(X)[10:, :6] + X[10:]).sum())


@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="needs a later Dask")
def test_query_planning():
    code = f"from {__name__} import *; compare_every_estimator_with_memory(); print(da.Array)"
    assert "expr" in run_python(code, DASK_ARRAY__QUERY_PLANNING="True")
