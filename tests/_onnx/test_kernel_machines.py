"""The kernel machines in ONNX Runtime, against our own predictions."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process import kernels as gp

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinKernelRidge, kernels
from sklearn_triplespin._structured import STRUCTURES

from .runtime import DTYPES, KERNELS, assert_close, assert_exports, export, load, nodes, onnx, rows

TARGETS = 100 * rows(2, seed=1) + 7


def assert_ridge_exports(X, dtype, y=TARGETS, tolerance=None, **parameters):
    """On new rows, and on kept ones, where distances and angles are 0."""
    model = TripleSpinKernelRidge(random_state=0, **parameters).fit(X, y)
    X = X.toarray() if sp.issparse(X) else X
    assert_exports(model, np.vstack([X, (X[1:] + X[:-1]) / 2]).astype(dtype), tolerance)
    return model


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("fitted", DTYPES)
@pytest.mark.parametrize("kernel", [*KERNELS, "linear", "poly", "cosine", "chi2"], ids=str)
def test_exact_kernels(kernel, fitted, dtype):
    X = rows(3, fitted)
    X[0], X[1] = 0, -X[2]
    model = assert_ridge_exports(np.abs(X) if kernel == "chi2" else X, dtype, kernel=kernel)
    assert model.n_components_ is None or kernel == "linear"


def test_exact_periodic_kernel():
    model = assert_ridge_exports(rows(1), np.float64, kernel=gp.ExpSineSquared(0.7, 2))
    assert model.n_components_ is None


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("y", [TARGETS, TARGETS[:, 0]], ids=["two", "one"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_ridge_on_features(structure, y, dtype):
    kernel = gp.RBF() + 2 * kernels.ArcCosine()
    options = {"kernel": kernel, "n_components": 75, "structure": structure, "fit_intercept": True}
    assert_ridge_exports(rows(3, dtype), dtype, y, **options)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", gp.Matern()], ids=str)
@pytest.mark.parametrize("moved", [30, 10], ids=["all", "some"])
@pytest.mark.parametrize("offset", [50, 1e6])
def test_large_offsets(offset, moved, kernel, dtype):
    X = rows(3, dtype)
    X[:moved] += offset
    assert_ridge_exports(X, dtype, tolerance=1e-9 if dtype == np.float64 else None, kernel=kernel)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", ["rbf", gp.Matern() + gp.DotProduct() * 1e-12], ids=str)
def test_far_rows_alone_take_differences(kernel, dtype):
    X = rows(3, dtype, 300)
    X[:6, 0] += [40, 40, 1e4, 1e4, 1e6, 1e6]
    model = assert_ridge_exports(X, dtype, X[:, 1], kernel=kernel)
    kept = [t.dims[0] for t in export(model, X).graph.initializer if t.dims[1:] == [3]]
    assert max(kept) in (294, 296)


@pytest.mark.parametrize("n_components", ["auto", 200])
def test_large_coefficients_cancel_for_float32_rows(n_components):
    assert_ridge_exports(rows(1), np.float32, alpha=1e-8, n_components=n_components)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("gamma", "C"), [(1e-6, 500), (1e-4, 1), (1e-3, 500), (0.3, 500)])
@pytest.mark.parametrize("loss", ["squared_hinge", "squared", None])
def test_float32_scores_that_cancel(loss, gamma, C, form, kernel):
    """Noisy labels give large coefficients, and a wide kernel gives small scores."""
    X = rows(3, np.float32, 400) + 20
    y = X[:300, 0] + rows(1, n_rows=300, seed=1)[:, 0] > 20
    if loss:
        model = TripleSpinKernelClassifier(C, loss=loss, kernel=kernel, gamma=gamma)
    else:
        model = TripleSpinKernelRidge(1 / C, kernel=kernel, gamma=gamma)
    model.fit(form(X[:300]), y - 0.5 if loss is None else y)
    expected = getattr(model, "decision_function", model.predict)(X.astype(np.float64))
    found = load(export(model, X))(X)[-1][:, -1]
    np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-3 * expected.std())


@pytest.mark.parametrize("n_components", ["auto", 50])
def test_a_float32_model_needs_no_float64(n_components):
    X = rows(3, np.float32, 3000)
    model = TripleSpinKernelClassifier(n_components=n_components, random_state=0)
    proto = export(model.fit(X, X[:, 0] > 0), X)
    casts = {node.attribute[0].i for node in nodes(proto.graph) if node.op_type == "Cast"}
    assert onnx.TensorProto.DOUBLE not in casts | {t.data_type for t in proto.graph.initializer}
    assert_close(load(proto)(X)[1][:, 1], model.decision_function(X))


@pytest.mark.parametrize("n_components", ["auto", 50])
@pytest.mark.parametrize("n_features", [5, 3000])
def test_fitted_on_sparse_rows(n_features, n_components):
    X = sp.random_array((30, n_features), density=3 / n_features, format="csr", random_state=0)
    assert_ridge_exports(X, np.float64, gamma=0.5, n_components=n_components)


def test_kept_rows_beyond_the_size_of_a_file():
    X = sp.eye_array(300, 2**20, format="csr")
    model = TripleSpinKernelRidge().fit(X, np.arange(1.0, 301))
    with pytest.raises(ValueError, match="limit of 2 GiB"):
        export(model, X[:1].toarray())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n_components", ["auto", 64])
@pytest.mark.parametrize("classes", [[False, True], ["b", "é", "a"], [7, -(2**40), 3, 0]], ids=str)
def test_classifier(classes, n_components, dtype):
    X = rows(3, dtype)
    model = TripleSpinKernelClassifier(n_components=n_components, random_state=0)
    model.fit(X, np.resize(classes, len(X)))
    run = load(export(model, X, options={"output_class_labels": True}))
    (labels, scores, listed), expected = run(X), model.decision_function(X)
    assert_close(labels, model.predict(X))
    assert_close(scores, np.c_[-expected, expected] if len(classes) == 2 else expected)
    assert_close(listed, model.classes_)
    assert [output.shape for output in run(X[:0])[:2]] == [(0,), (0, len(classes))]
    X[3, 0] = np.inf
    with pytest.raises(Exception, match="X_has_NaN_or_infinity"):
        run(X)


@pytest.mark.parametrize(("kernel", "bad"), [("rbf", np.inf), ("angular", np.nan), ("chi2", -1)])
def test_a_row_that_predict_refuses_gives_nan(kernel, bad):
    X = np.abs(rows(3))
    run = load(export(TripleSpinKernelRidge(kernel=kernel).fit(X, TARGETS), X))
    X[0, 1] = bad
    assert np.isnan(run(X)[0]).all(axis=1).tolist() == [True] + [False] * 29


class Subclass(gp.RBF):
    pass


@pytest.mark.parametrize(
    ("kernel", "n_components", "message"),
    [
        (gp.RBF() + kernels.Pointwise(np.tanh), "auto", "Python function"),
        (gp.RBF() + kernels.Pointwise(np.tanh), 20, "Python function"),
        (Subclass(), "auto", "Python function"),
        (gp.Matern(nu=1.2), "auto", "give n_components as an int"),
    ],
)
def test_kernels_that_cannot_be_exported(kernel, n_components, message):
    X = rows(3, n_rows=5)
    model = TripleSpinKernelRidge(kernel=kernel, n_components=n_components).fit(X, X[:, 0])
    with pytest.raises(ValueError, match=message):
        export(model, X)
