"""What every estimator promises: scikit-learn's contract, any input, safe state."""

import copy
import io
import pickle
import pickletools
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import RBF, Kernel, WhiteKernel
from sklearn.utils import estimator_checks

from sklearn_triplespin import (
    CrossPolytopeHasher,
    CrossPolytopeNeighbors,
    FactorizedProjection,
    HyperplaneHasher,
    NewtonSketchLogisticRegression,
    NewtonSketchLogisticRegressionCV,
    RandomProjectionTreeQuantizer,
    TripleSpinGaussianProcessRegressor,
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidge,
    TripleSpinKernelRidgeCV,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
    TripleSpinSVR,
)
from sklearn_triplespin._structured import STRUCTURES
from tests.common.models import MODELS, fit, leaves, output, same

CHECKED = [
    FactorizedProjection(),
    *(
        FactorizedProjection(n_components=3, distribution=d)
        for d in ("limited_independence", "triplespin")
    ),
    CrossPolytopeHasher(),
    CrossPolytopeHasher(n_hashes=2, polytope_dim=5, center=True, encode="onehot"),
    HyperplaneHasher(),
    CrossPolytopeNeighbors(),
    CrossPolytopeNeighbors(algorithm="lsh", metric="euclidean", mode="connectivity"),
    CrossPolytopeNeighbors(metric="euclidean", bits_per_feature=8, target_recall=0.5),
    CrossPolytopeNeighbors(algorithm="lsh", metric="inner_product"),
    RandomProjectionTreeQuantizer(),
    TripleSpinRandomFeatures(),
    TripleSpinRandomFeatures(gamma="scale", structure="hankel", block_rows=0.5),
    TripleSpinRandomFeatures(structure="gaussian"),
    NewtonSketchLogisticRegression(),
    NewtonSketchLogisticRegression(solver="sketch-cg", tol=1e-10),
    NewtonSketchLogisticRegression(solver="sketch", sketch_size=200, tol=1e-10),
    NewtonSketchLogisticRegression(l1_ratio=0.7, tol=1e-10),
    NewtonSketchLogisticRegressionCV(Cs=3, cv=3),
    NewtonSketchLogisticRegressionCV(
        Cs=[0.1, 1], l1_ratios=[0, 0.5], cv=2, solver="sketch-cg", tol=1e-10
    ),
    TripleSpinKernelRidge(),
    TripleSpinKernelRidge(0.01, n_components=300, fit_intercept=True, random_state=0),
    TripleSpinKernelClassifier(),
    TripleSpinKernelClassifier(loss="squared", n_components=300, random_state=0),
    TripleSpinKernelClassifier(loss="hinge"),
    TripleSpinKernelClassifierCV(Cs=[1, 10], gammas=1, cv=2),
    TripleSpinKernelRidgeCV(alphas=[0.1, 1], gammas=1),
    TripleSpinSVR(),
    TripleSpinGaussianProcessRegressor(),
    TripleSpinGaussianProcessRegressor(RBF() + WhiteKernel(0.01), n_neighbors=5, optimizer=None),
    TripleSpinProjection(2),
    TripleSpinProjection(2, structure="circulant", compute_inverse_components=True),
]
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning"),
    # Every model is tried with every structure, even the one that takes the exact kernel.
    pytest.mark.filterwarnings("ignore:The fit ignores .* the kernel is computed exactly"),
]


def name(estimator):
    return type(estimator).__name__


@pytest.fixture(params=MODELS, ids=name)
def model(request):
    return clone(request.param)


@pytest.fixture
def X():
    return np.random.default_rng(0).integers(4, size=(60, 70)).astype(float)


@estimator_checks.parametrize_with_checks(CHECKED)
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
def test_check_estimator(estimator, check, pytestconfig):
    learns_a_kernel = hasattr(estimator, "sample_y") and estimator.kernel is None
    if learns_a_kernel and not pytestconfig.getoption("--all-combinations"):
        pytest.skip("its hundred fits are left to --all-combinations")
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_feature_names_and_set_output(model, check):
    if not hasattr(model, "transform") and "column_names" not in check:
        pytest.skip("a check for transformers")
    getattr(estimator_checks, check)(name(model), model)


def unaligned(X):
    view = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    view[...] = X
    return view


def scrambled(X, kind):
    """Each entry split in two, in no order."""
    parts = kind(X / 2)
    indptr = parts.indptr * 2
    order = np.concatenate(
        [
            np.r_[b - 1 : a - 1 : -1, a:b]
            for a, b in zip(parts.indptr, parts.indptr[1:], strict=False)
        ]
    )
    return kind((parts.data[order], parts.indices[order], indptr), shape=X.shape)


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def nullable_frame(X):
    frame = pd.DataFrame(X)
    return frame.astype({0: "Int64", 1: "Float64", 2: "UInt8", 3: "int32"})


FORMS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "reversed rows": lambda X: X[::-1].copy()[::-1],
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "unaligned": unaligned,
    "big-endian": lambda X: X.astype(">f8"),
    "explicit byte order": lambda X: X.view(X.dtype.newbyteorder().newbyteorder()),
    "int8": lambda X: X.astype(np.int8),
    "uint64": lambda X: X.astype(np.uint64),
    "float16": lambda X: X.astype(np.float16),
    "long double": lambda X: X.astype(np.longdouble),
    "object": lambda X: X.astype(object),
    "csr of ints": lambda X: sp.csr_matrix(X.astype(int)),
    "csr, int64 indices": wide_indices,
    "scrambled csr": lambda X: scrambled(X, sp.csr_array),
    "scrambled csc": lambda X: scrambled(X, sp.csc_array),
    "coo": sp.coo_array,
    "categories of numbers": lambda X: pd.DataFrame(X).astype({0: "category", 1: object}),
    "pandas": nullable_frame,
    "polars": lambda X: pl.DataFrame(X).cast({"column_0": pl.Int16}),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_input_gives_the_clean_result(path, model, X, form):
    given = FORMS[form](X)
    snapshot = pd.DataFrame.to_csv if isinstance(given, pd.DataFrame) else pickle.dumps
    before = snapshot(given)
    expected = output(fit(clone(model), X), X)
    result = output(fit(model, given), given)
    assert result.dtype == expected.dtype
    same(result, expected)
    assert snapshot(given) == before


def test_booleans(model, X):
    X = X > 1
    expected = output(fit(model, X), X.astype(float))
    frame = pd.DataFrame(X).astype({0: "boolean", 1: "float64"})
    twice = scrambled(X, sp.csr_array)
    twice.data = twice.data > 0
    for form in X, sp.csr_array(X), twice, frame:
        same(output(model, form), expected)


@pytest.mark.parametrize("model", MODELS[-2:], ids=name)
def test_float32_frames_and_lists_stay_float32(model, X):
    model = clone(model)
    X = X.astype(np.float32)
    for form in list(X), pd.DataFrame(X).astype("Float32"), pl.DataFrame(X):
        assert output(fit(model, form), form).dtype == np.float32


def test_read_only_memory_map(model, X, tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    same(output(fit(model, mapped), mapped), output(model, X))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_rows_one_by_one(path, model, X, structure):
    fit(model.set_params(structure=structure), X)
    same(np.concatenate([output(model, row[None]) for row in X]), output(model, X))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_one_seed_is_one_map_on_any_back_end_and_float_type(
    backend, model, X, structure, monkeypatch
):
    model.set_params(structure=structure)
    single = X.astype(np.float32)
    is_linear_map = isinstance(model, TripleSpinProjection | TripleSpinRandomFeatures)
    results = [output(fit(clone(model), single), X), output(fit(model, X), single)]
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    expected = output(fit(model, X), X)
    for result, dtype in zip(results, [np.float64, np.float32], strict=True):
        same(result, expected, np.float32 if hasattr(model, "predict") else dtype)
        assert result.dtype == (dtype if is_linear_map else result.dtype)
    reseeded = output(fit(model.set_params(random_state=1), X), X)
    is_exact = isinstance(model, TripleSpinKernelRidge | TripleSpinGaussianProcessRegressor)
    assert np.array_equal(reseeded, expected) == is_exact


@pytest.mark.parametrize("structure", ["hadamard", "toeplitz", "gaussian"])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
def test_threads_change_nothing(path, model, structure, form):
    shape = (200, 20) if isinstance(model, CrossPolytopeNeighbors) else (2000, 200)
    X = form(np.random.default_rng(0).random(shape))
    serial = output(fit(model.set_params(structure=structure, n_jobs=1), X), X)
    for n_jobs in 5, None:
        np.testing.assert_array_equal(output(model.set_params(n_jobs=n_jobs), X), serial)
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(output, [model] * 2, [X] * 2):
            np.testing.assert_array_equal(result, serial)


def with_entry(X, value):
    X = X.copy()
    X[-1, -1] = value
    return X


def damaged(X, kind, array, value):
    X = kind(X)
    getattr(X, array)[-1] = value
    return X


BAD_INPUT = {
    "NaN": lambda X: with_entry(X, np.nan),
    "infinity": lambda X: with_entry(X, -np.inf),
    "contains NaN": lambda X: sp.csr_array(with_entry(X, np.nan)),
    "contains infinity": lambda X: with_entry(X, np.inf).astype(np.float32),
    "X contains NaN": lambda X: nullable_frame(X).mask(X == 0),
    "0 sample": lambda X: X[:0],
    "2D array": lambda X: X[0],
    "dim 3": lambda X: X[..., None],
    "strings": lambda X: X.astype(str),
    "holds strings": lambda X: with_entry(X.astype(object), "1").tolist(),
    "Column 70 of X holds dates": lambda X: pd.DataFrame(X).join(
        pd.Series(pd.NaT, range(60), name=70)
    ),
    "holds dates": lambda X: pl.DataFrame(X).cast({"column_3": pl.Duration}),
    "X holds strings": lambda X: with_entry(X.astype(object), "1"),
    "Column 69 of X holds strings": lambda X: pd.DataFrame(with_entry(X.astype(object), "1")),
    "Column 3 of X holds strings": lambda X: (
        pd.DataFrame(X).astype({3: str}).astype({3: "category"})
    ),
    "X holds dates": lambda X: with_entry(X.astype(object), np.datetime64("2020")).tolist(),
    "too large": lambda X: with_entry(X.astype(object), 10**400).tolist(),
    "dates": lambda X: X.astype("datetime64[s]"),
    "Complex": lambda X: X + 1j,
    "masked": lambda X: np.ma.masked_equal(X, 0),
    "malformed": lambda X: damaged(X, sp.csr_array, "indices", 70),
    "is malformed": lambda X: damaged(X, sp.csc_array, "indices", -1),
    "malformed: ": lambda X: damaged(X, sp.csr_array, "indptr", 10**6),
    "input is malformed": lambda X: damaged(X, sp.coo_array, "row", 60),
}


@pytest.mark.parametrize("cause", BAD_INPUT)
def test_bad_input_is_refused_alike_and_leaves_the_model(path, model, X, cause):
    bad = BAD_INPUT[cause](X)
    with pytest.raises(ValueError, match=cause):
        fit(model, bad)
    with pytest.raises(NotFittedError):  # though a Gaussian process predicts from its prior
        getattr(model, "log_marginal_likelihood", lambda: output(model, X))()
    before = pickle.dumps(fit(model, X))
    for method in fit, output:
        with pytest.raises(ValueError, match=cause):
            method(model, bad)
    assert pickle.dumps(model) == before


def test_wrong_width(model, X):
    with pytest.raises(ValueError, match=r"69 features.*expecting 70"):
        output(fit(model, X), X[:, 1:])


KERNEL_MACHINES = (
    TripleSpinGaussianProcessRegressor,
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    TripleSpinSVR,
)
BAD_PARAMETERS = {
    "structure": ["fastfood", None, ["hadamard"]],
    "block_rows": [0, -1, 129, 1.5, 0.0, np.nan, True, "all", 10**400],
    "n_jobs": [0, 1.5, "2"],
    "n_components": [0, -1, 2.0, None, True, "many", 2**26 + 1, 10**30],
    "gamma": [-1, np.nan, np.inf, "large", 10**400],
    "kernel": ["sigmoid", None, 3],
    "eps": [0, -1, np.nan, "a"],
    "compute_inverse_components": ["yes", None],
    "distribution": ["cauchy"],
    "order": [0, 2],
    "density": [0, 2],
    "independence": [1],
    "mixing": [np.zeros((2, 2)), [[np.nan]]],
    "center": ["yes"],
    "encode": ["binary"],
    "n_tables": [0, 1.5, 10**9],
    "n_hashes": [0, 64],
    "polytope_dim": [0, 129],
    "n_bits": [0, 2**27],
    "n_neighbors": [0, 1.5],
    "metric": ["nearness"],
    "mode": ["graph"],
    "p": [0, "2"],
    "leaf_size": [0],
    "metric_params": [3, {"x": 1}],
    "algorithm": ["oak_tree"],
    "target_recall": [0, 1.1],
    "radius": [-1],
    "max_depth": [-1, None],
    "min_samples_leaf": [0],
    "n_directions": [0],
    "C": [0, np.nan],
    "Cs": [0, 1.5, [], [0], [np.nan], [[1]], "many", None, 10**30],
    "l1_ratios": [0.5, [], [2], ["a"]],
    "cv": ["five", [], [([0, 1], [60])], [([], [0])]],
    "scoring": ["best", ["accuracy"]],
    "refit": ["yes"],
    "use_legacy_attributes": ["no"],
    "tol": [-1],
    "max_iter": [-2],
    "solver": ["adam"],
    "alpha": [-1, np.inf],
    "penalty": ["l0"],
    "l1_ratio": [-1, 2],
    "dual": ["no"],
    "loss": ["log_loss"],
    "gammas": [0, [], [-1.0]],
    "alpha_per_target": ["yes"],
    "epsilon": [-1, np.nan, "wide"],
    "degree": [-1],
    "coef0": [np.nan],
    "probability": ["yes"],
    "intercept_scaling": [0],
    "multi_class": ["ovo"],
    "sketch_size": [0, "big", 2**26],
    "class_weight": ["auto", {0: -1}],
    "fit_intercept": ["no"],
    "optimizer": ["adam", 3],
    "n_restarts_optimizer": [-1, 1.5],
    "normalize_y": ["yes"],
    "copy_X_train": ["yes"],
    "n_targets": [0, 2],
}


def test_a_bad_parameter_is_named_and_leaves_the_model(model, X):
    expected = output(fit(model, X), X)
    for parameter, good in model.get_params().items():
        for value in BAD_PARAMETERS.get(parameter, []):
            exact_kernel = parameter == "n_components" and isinstance(model, KERNEL_MACHINES)
            learnt_kernel = parameter == "kernel" and hasattr(model, "sample_y")
            if value is None and (good is None or exact_kernel or learnt_kernel):
                continue
            if hasattr(model, "solver") and parameter == "block_rows" and value == 129:
                continue  # a sketch's blocks follow the samples
            with pytest.raises(ValueError, match=parameter):
                fit(model.set_params(**{parameter: value}), X[:, :65])
            model.set_params(**{parameter: good})
            np.testing.assert_array_equal(output(model, X), expected)


def test_set_params_does_not_change_a_fitted_map(model, X):
    expected = output(fit(model, X), X)
    changes = {"structure": "hankel", "block_rows": 3, "n_components": 5, "gamma": 9}
    model.set_params(**{k: v for k, v in changes.items() if k in model.get_params()})
    np.testing.assert_array_equal(output(pickle.loads(pickle.dumps(model)), X), expected)


@pytest.mark.parametrize("model", MODELS[-2:], ids=name)
def test_sizes_past_the_limits_are_refused(model):
    model = clone(model)
    with pytest.raises(ValueError, match="n_features=268435457"):
        model.fit(sp.csr_array((1, 2**28 + 1)))
    for options in {"structure": "gaussian"}, {"block_rows": 1}:
        with pytest.raises(ValueError, match=r"limit is 8 GiB.*n_components"):
            clone(model).set_params(n_components=2**20, **options).fit(sp.csr_array((1, 2**20)))
    model.set_params(n_components=2**16).fit(np.ones((1, 1)))
    with pytest.raises(ValueError, match="n_components=65536"):
        output(model, np.broadcast_to(1.0, (2**22, 1)))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_state_is_plain_and_names_no_private_module(model, X, structure):
    fit(model.set_params(structure=structure), X)
    plain = (int, float, str, bool, np.ndarray, type(None))
    values = [holder[key] for holder, key in leaves(model.__getstate__())]
    assert all(type(value) in plain or isinstance(value, Kernel) for value in values)
    strings = [s for _, s, _ in pickletools.genops(pickle.dumps(model)) if isinstance(s, str)]
    assert [s for s in strings if s.startswith("sklearn_triplespin")] == [type(model).__module__]
    assert "._" not in type(model).__module__


@pytest.mark.parametrize("structure", ["hadamard", "toeplitz", "gaussian"])
def test_round_trips(model, X, structure, tmp_path):
    skops = pytest.importorskip("skops.io")
    expected = output(fit(model.set_params(structure=structure), X), X)
    joblib.dump(model, tmp_path / "model")
    kernels = [type(k) for k in model.get_params().values() if isinstance(k, Kernel)]
    copies = [
        pickle.load(io.BytesIO(pickle.dumps(model))),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        skops.loads(skops.dumps(model), trusted=[type(model), *kernels]),
    ]
    for loaded in copies:
        np.testing.assert_array_equal(output(loaded, X), expected)


def test_what_a_user_adds_is_saved_too(model, X):
    fit(model, X).thresholds_ = np.array([np.inf, 1])
    if is_classifier(model):
        model.intercept_ = 0.0
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.thresholds_[0] == np.inf
    np.testing.assert_array_equal(output(loaded, X), output(model, X))


@pytest.mark.skipif("sparse_interface" not in get_config(), reason="an older scikit-learn")
@pytest.mark.parametrize("setting", ["spmatrix", "sparray"])
def test_sparse_output_is_of_the_configured_kind(X, setting):
    with config_context(sparse_interface=setting):
        for result in (
            CrossPolytopeHasher(encode="onehot").fit_transform(X),
            CrossPolytopeNeighbors().fit_transform(X),
            RandomProjectionTreeQuantizer().fit_transform(X),
            fit(NewtonSketchLogisticRegression(), X).sparsify().coef_,
        ):
            assert isinstance(result, getattr(sp, setting))


def test_a_newer_format_is_refused(model, X):
    fit(model, X).format_version_ += 1
    with pytest.raises(ValueError, match=r"format version \d+.*newer.*Upgrade"):
        pickle.loads(pickle.dumps(model))


SIZES = ("n_features_in_", "n_components_", "n_rows", "width", "n_samples_fit_", "n_bits_")
# No prediction reads these, so users may drop or edit them.
SEARCH_RESULTS = "cv_results_", "best_score_", "C_", "Cs_", "alpha_", "alphas_", "gammas_"


def test_damaged_state_is_refused(model, X):
    state = fit(model.set_params(structure="hadamard_gaussian"), X).__getstate__()
    fitted = {k: v for k, v in state.items() if k not in model.get_params()}
    for key in "_sklearn_version", *(SEARCH_RESULTS if hasattr(model, "gammas") else ()):
        fitted.pop(key, None)
    for i, (holder, key) in enumerate(leaves(fitted)):
        value = holder[key]
        # As with LogisticRegression, users may drop or edit what prediction does not need.
        if hasattr(model, "solver") and key not in (
            "classes_",
            "coef_",
            "intercept_",
            "format_version_",
        ):
            continue
        damage = ["other"] if value is None else [None, "other"]
        if isinstance(value, np.ndarray):
            damage += [value[None], value.astype(np.complex64)][: 1 + (key != "classes_")]
            if value.size and key not in ("labels_",):
                damage += [value[:-1], value[..., :-1], value * np.float32("nan")]
        elif isinstance(value, float):
            damage += [np.nan]
        elif not isinstance(value, bool | str):
            damage += [-1, 10**6 * (key in SIZES) - 1]
        if key == "coef_":  # they may also prune its columns
            del damage[-2]
        if key == "intercept_" and hasattr(model, "solver"):  # or give it a second axis
            del damage[2]
        for wrong in [*damage, ...]:
            broken = copy.deepcopy(fitted)
            holder, key = list(leaves(broken))[i]
            holder[key] = wrong
            if wrong is ...:
                del holder[key]
            with pytest.raises(ValueError, match="inconsistent"):
                clone(model).__setstate__(broken)
