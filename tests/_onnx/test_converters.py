"""What all converters share: inputs, opsets, errors, saved models and scikit-learn's wrappers."""

import importlib
import pickle

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingClassifier, StackingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import sklearn_triplespin as ts
from sklearn_triplespin._utils.migrations import FORMAT_VERSION
from tests import saved

from .runtime import DTYPES, assert_close, assert_exports, export, load, rows, skl2onnx

TYPES = skl2onnx.common.data_types
# scikit-learn's own steps use the second.
STANDARD = ("", "ai.onnx.ml")
X, Y = rows(6), np.arange(30) % 3
FEATURES = ts.TripleSpinRandomFeatures(gamma=0.1, n_components=20, random_state=0)
PROJECTION = ts.TripleSpinProjection(3, structure="toeplitz", random_state=0)
POLYTOPE = ts.CrossPolytopeHasher(3, polytope_dim=2, random_state=0)
HYPERPLANE = ts.HyperplaneHasher(20, random_state=0)
LOGISTIC = ts.NewtonSketchLogisticRegression()
CLASSIFIER = ts.TripleSpinKernelClassifier(random_state=0)
RIDGE = ts.TripleSpinKernelRidge(kernel="laplacian")
MODELS = [FEATURES, PROJECTION, POLYTOPE, HYPERPLANE, LOGISTIC, CLASSIFIER, RIDGE]
REFUSED = (ts.CrossPolytopeNeighbors, ts.RandomProjectionTreeQuantizer, ts.DisCVectorizer)


def assert_first_output(found, model, X, tolerance=None):
    expected = model.predict(X) if hasattr(model, "predict") else model.transform(X)
    assert_close(found[0].reshape(expected.shape), expected, tolerance)


def test_every_estimator_is_registered():
    for kind in (getattr(ts, name) for name in ts.__all__):
        if isinstance(kind, type) and issubclass(kind, BaseEstimator):
            assert skl2onnx.get_model_alias(kind).startswith("TripleSpin")


@pytest.mark.parametrize("kind", REFUSED)
def test_estimators_that_cannot_be_exported(kind):
    model = kind().fit(["a cow"] if kind is ts.DisCVectorizer else rows(6, n_rows=300))
    with pytest.raises(TypeError, match=f"{kind.__name__} cannot be exported to ONNX"):
        export(make_pipeline(model), X)


@pytest.mark.parametrize("opset", [13, 17, 18, {"": 21, "ai.onnx.ml": 2}], ids=str)
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_target_opset(model, opset):
    model = clone(model).fit(X, Y)
    proto = export(model, X, STANDARD, target_opset=opset)
    versions = {entry.version for entry in proto.opset_import if not entry.domain}
    assert versions == {opset[""] if isinstance(opset, dict) else opset}
    assert_first_output(load(proto)(X), model, X)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_bad_requests(model):
    with pytest.raises(NotFittedError):
        export(model, X, options={"zipmap": False} if is_classifier(model) else None)
    model = clone(model).fit(X, Y)
    with pytest.raises(ValueError, match="target_opset=13 or later"):
        export(model, X, target_opset=12)
    with pytest.raises(ValueError, match=r"has 5 features, but \w+ is expecting 6"):
        export(model, X[:, :5])
    with pytest.raises(ValueError, match="takes a matrix"):
        export(model, initial_types=[("X", TYPES.FloatTensorType([None, 6, 1]))])
    with pytest.raises(TypeError, match="takes real numbers"):
        export(model, initial_types=[("X", TYPES.StringTensorType([None, 6]))])


def test_an_undeclared_width_is_checked_at_run_time():
    wide = rows(64)
    model = clone(FEATURES).fit(wide)
    run = load(export(model, initial_types=[("X", TYPES.DoubleTensorType([None, None]))]))
    assert_first_output(run(wide), model, wide)
    with pytest.raises(Exception, match="X_needs_64_features"):
        run(rows(128))


def test_numbers_too_large_for_float32():
    with pytest.raises(ValueError, match="Export it for float64"):
        export(clone(FEATURES).set_params(gamma=1e90).fit(X), X.astype(np.float32))


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_frames_go_by_column_name(model):
    frame = pytest.importorskip("pandas").DataFrame(X, columns=[*"abcdef"])
    frame = frame.astype({"a": np.int64, "f": np.float32})
    model = clone(model).fit(frame, Y)
    run = load(export(model, frame[[*"fbdcea"]], STANDARD))
    assert_first_output(run(frame), model, frame)


def test_a_misnamed_column_does_not_shuffle_the_others():
    frame = pytest.importorskip("pandas").DataFrame(X, columns=[*"abcdef"])
    model = clone(RIDGE).fit(frame, Y)
    renamed = frame.rename(columns={"a": "z"})
    assert_first_output(load(export(model, renamed))(renamed), model, frame)
    with pytest.raises(ValueError, match="Export it with the fitted columns"):
        export(model, renamed.iloc[:, ::-1])


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize(
    "model", [FEATURES, clone(HYPERPLANE).set_params(center=True), CLASSIFIER, RIDGE], ids=str
)
def test_large_integers_keep_their_digits(model, dtype):
    times = (5 * X).astype(dtype) + 1_700_000_000
    model = clone(model).fit(times, Y)
    assert_first_output(load(export(model, times))(times), model, times)


def test_the_manuals_workarounds():
    cast = importlib.import_module("skl2onnx.sklapi").CastTransformer()
    for steps, options, Z in [
        ((FEATURES, LinearSVC()), {LinearSVC: {"nocl": False}}, X.astype(np.float32)),
        ((FEATURES, LogisticRegression()), {"zipmap": False}, X),
        ((HYPERPLANE, cast, Ridge()), None, X),
        ((PCA(3), RIDGE), None, X),
    ]:
        model = clone(make_pipeline(*steps)).fit(Z, Y)
        assert_first_output(load(export(model, Z, STANDARD, options=options))(Z), model, Z)


def test_integers_give_float32():
    counts = (5 * X).astype(np.int64)
    model = clone(FEATURES).fit(counts)
    found = load(export(model, counts))(counts)
    assert found[0].dtype == np.float32
    assert_first_output(found, model, counts)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_saved_models(version):
    models = pickle.loads((saved.FOLDER / f"format-{version}.pickle").read_bytes())
    with np.load(saved.FOLDER / f"format-{version}.npz") as expected:
        for name, model in models.items():
            is_process = name.startswith("process")
            if not (isinstance(model, REFUSED) or (is_process and model.n_neighbors_)):
                X = saved.X[:5, : model.n_features_in_]
                options = {"zipmap": False} if is_classifier(model) else None
                found = load(export(model, X, options=options))(X)[-1]
                wanted = expected[name][0] if is_process else expected[name]  # the mean
                assert_close(found.reshape(wanted.shape), wanted, 1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), PROJECTION, FEATURES, Ridge()),
        make_pipeline(make_union(FEATURES, PROJECTION, POLYTOPE, HYPERPLANE), RIDGE),
        ColumnTransformer([("a", FEATURES, [0, 2]), ("b", PROJECTION, slice(1, 6))]),
        make_pipeline(HYPERPLANE, PROJECTION),
        GridSearchCV(RIDGE, {"alpha": [1, 2]}, cv=2),
        MultiOutputRegressor(RIDGE),
    ],
    ids=["pipeline", "union", "columns", "codes", "search", "outputs"],
)
def test_transformers_and_regressors_in_wrappers(model, dtype):
    y = np.c_[Y, -Y] if isinstance(model, MultiOutputRegressor) else Y
    model = clone(model).fit(X, y)
    found = load(export(model, X.astype(dtype), STANDARD))(X.astype(dtype))
    assert_first_output(found, model, X, 1e-4)


WRAPPERS = {
    "pipeline": lambda model: make_pipeline(StandardScaler(), FEATURES, model),
    "keys": lambda model: make_pipeline(POLYTOPE, OneHotEncoder(), model),
    "one-hot": lambda model: make_pipeline(clone(POLYTOPE).set_params(encode="onehot"), model),
    "rest": OneVsRestClassifier,
    "calibrated": lambda model: CalibratedClassifierCV(model, cv=2),
    "search": lambda model: GridSearchCV(model, {"C": [1, 2]}, cv=2),
    "searched-pipeline": lambda model: GridSearchCV(make_pipeline(FEATURES, model), {}, cv=2),
    "rest-of-pipelines": lambda model: OneVsRestClassifier(make_pipeline(FEATURES, model)),
    "calibrated-pipeline": lambda m: CalibratedClassifierCV(make_pipeline(FEATURES, m), cv=2),
    "calibrated-search": lambda m: CalibratedClassifierCV(GridSearchCV(m, {}, cv=2), cv=2),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("classes", [[3, 5], [*"abc"]], ids=str)
@pytest.mark.parametrize("model", [LOGISTIC, CLASSIFIER], ids=["logistic", "kernel"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_classifiers_in_wrappers(wrapper, model, classes):
    single = X.astype(np.float32)
    model = clone(WRAPPERS[wrapper](model)).fit(single, np.resize(classes, len(X)))
    labels, second = load(export(model, single, STANDARD, options={"zipmap": False}))(single)
    assert_close(labels, model.predict(single))
    if hasattr(model, "predict_proba"):
        assert_close(second, model.predict_proba(single))


def test_stacking():
    single = X.astype(np.float32)
    members = [("a", LOGISTIC), ("b", make_pipeline(FEATURES, CLASSIFIER))]
    model = StackingClassifier(members, LogisticRegression(), cv=2).fit(single, Y)
    run = load(export(model, single, STANDARD, options={"zipmap": False}))
    assert_close(run(single)[1], model.predict_proba(single))


@pytest.mark.parametrize(
    "model", [StackingClassifier([("a", CLASSIFIER)], cv=2), BaggingClassifier(CLASSIFIER, 2)]
)
def test_wrappers_that_skl2onnx_would_get_wrong(model):
    with pytest.raises(ValueError, match="CalibratedClassifierCV around"):
        export(clone(model).fit(X, Y > 0), X, STANDARD)


def test_one_against_one():
    single = X.astype(np.float32)
    model = OneVsOneClassifier(CLASSIFIER).fit(single, Y)
    proto = skl2onnx.to_onnx(model, single, options={"zipmap": False})
    assert_close(load(proto)(single)[0].ravel(), model.predict(single))


def test_a_later_product_does_not_round_our_scale():
    assert_exports(clone(make_pipeline(FEATURES, ts.FactorizedProjection())).fit(X), X)
