"""A transformer's output serves scikit-learn's composers and consumers as its peer's does."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import DBSCAN, KMeans, SpectralClustering
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_circles
from sklearn.decomposition import TruncatedSVD
from sklearn.ensemble import BaggingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Lasso, Ridge, SGDClassifier
from sklearn.manifold import TSNE, Isomap, SpectralEmbedding
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import (
    KNeighborsClassifier,
    KNeighborsRegressor,
    KNeighborsTransformer,
    LocalOutlierFactor,
    NearestCentroid,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.random_projection import GaussianRandomProjection
from sklearn.svm import LinearSVC

import sklearn_triplespin as ts
from tests.common.results import assert_same, recorded
from tests.common.test_wrappers import predictions

RNG = np.random.default_rng(0)
X, NEW = RNG.standard_normal((80, 6)), RNG.standard_normal((20, 6))
TARGET = X[:, 0] + X[:, 1] ** 2 / 2
LABELS = np.where(np.arange(80) < 2, "rare", np.where(TARGET > 0.4, "up", "down"))
WEIGHTS = RNG.integers(3, size=80).astype(float)
WORDS = ["cow", "moon", "spoon", "dish", "cat", "dog"]
FRAME = pd.DataFrame(X, columns=WORDS, index=RNG.permutation(80) + 100)
TEXTS = pd.Series([" ".join(np.take(WORDS, np.argsort(x)[:4])) for x in X], FRAME.index)

TRANSFORMERS = {
    "features": ts.TripleSpinRandomFeatures(gamma="scale", n_components=21),
    "projection": ts.TripleSpinProjection(4),
    "factorized": ts.FactorizedProjection(RNG.standard_normal((4, 9))),
    "keys": ts.CrossPolytopeHasher(5, polytope_dim=2, center=True),
    "one-hot keys": ts.CrossPolytopeHasher(5, polytope_dim=2, encode="onehot"),
    "bits": ts.HyperplaneHasher(40),
    "quantizer": ts.RandomProjectionTreeQuantizer(3),
    "graph": ts.CrossPolytopeNeighbors(4),
    "DisC": ts.DisCVectorizer(8),
}
SPARSE = {"one-hot keys", "quantizer", "graph"}
each_transformer = pytest.mark.parametrize("name", TRANSFORMERS)


def dense(Z):
    return Z.toarray() if sp.issparse(Z) else np.asarray(Z)


def example(name):
    """A new transformer, its input, and the output of a twin that nothing wraps."""
    transformer = clone(TRANSFORMERS[name]).set_params(random_state=0)
    data = TEXTS if name == "DisC" else FRAME
    return transformer, data, clone(transformer).fit(data).transform(data)


@each_transformer
@pytest.mark.parametrize(
    "consumer",
    [
        LinearSVC(random_state=0),
        SGDClassifier(max_iter=5, tol=None, random_state=0),
        KMeans(3, n_init=1, random_state=0),
        Lasso(0.1),
        Ridge(),
    ],
    ids=lambda consumer: type(consumer).__name__,
)
def test_a_consumer_takes_the_output_as_it_takes_scipys_own(name, consumer):
    transformer, data, Z = example(name)
    rebuilt = sp.csr_matrix(dense(Z)) if sp.issparse(Z) else Z.astype(float)
    y = TARGET if isinstance(consumer, Lasso | Ridge) else LABELS
    pipeline = make_pipeline(transformer, clone(consumer))
    weights = {f"{pipeline.steps[-1][0]}__sample_weight": WEIGHTS}
    recorded(partial(pipeline.fit, data, y, **weights))  # some stop short of convergence
    theirs, _ = recorded(partial(clone(consumer).fit, rebuilt, y, sample_weight=WEIGHTS))
    assert_same(pipeline.predict(data), theirs.predict(rebuilt), 1e-8)


@each_transformer
def test_columns_and_unions_stack_the_output_under_its_names(name):
    transformer, data, Z = example(name)
    table = FRAME.assign(text=TEXTS, extra=TARGET)
    columns = make_column_transformer(
        (transformer, "text" if name == "DisC" else WORDS), ("passthrough", ["extra"])
    )
    union = make_union(transformer, clone(transformer))
    for outer, given, last in (columns, table, TARGET), (union, data, dense(Z)):
        expected = np.column_stack([dense(Z), last])
        assert_allclose(dense(outer.fit_transform(given)), expected, atol=1e-12)
        assert_allclose(dense(outer.transform(given)), expected, atol=1e-12)
        names = outer.get_feature_names_out()
        assert len(set(names)) == expected.shape[1]
        if name not in SPARSE:
            frame = outer.set_output(transform="pandas").fit_transform(given)
            assert_array_equal(frame.columns, names)
            assert_array_equal(frame.index, FRAME.index)
            assert_allclose(frame, expected, atol=1e-12)


@pytest.mark.parametrize("name", sorted(TRANSFORMERS.keys() - SPARSE))
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_asked_for_globally_hold_the_same_output(name, library):
    transformer, data, Z = example(name)
    with config_context(transform_output=library):
        for frame in transformer.fit_transform(data), transformer.transform(data):
            assert isinstance(frame, pytest.importorskip(library).DataFrame)
            assert_array_equal(frame.columns, transformer.get_feature_names_out())
            assert_allclose(frame.to_numpy(), Z, atol=1e-12, strict=True)


@each_transformer
def test_a_cached_or_frozen_step_gives_the_same(name, tmp_path):
    transformer, data, Z = example(name)
    expected = Ridge().fit(Z, TARGET).predict(Z)
    cached = make_pipeline(transformer, Ridge(), memory=str(tmp_path))
    frozen = make_pipeline(FrozenEstimator(clone(transformer).fit(data)), Ridge())
    for pipeline in cached, cached, frozen:
        assert_allclose(clone(pipeline).fit(data, TARGET).predict(data), expected, atol=1e-8)
    assert len(list(tmp_path.rglob("output.pkl"))) == 1  # the second fit found the first


@each_transformer
def test_routed_weights_pass_a_transformer_by(name):
    transformer, data, _ = example(name)
    expected = np.empty(len(data))
    for train, test in KFold(2).split(data):
        step = clone(transformer).fit(data.iloc[train])
        ridge = Ridge().fit(step.transform(data.iloc[train]), TARGET[train], WEIGHTS[train])
        expected[test] = ridge.predict(step.transform(data.iloc[test]))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(transformer, Ridge().set_fit_request(sample_weight=True))
        found = cross_val_predict(pipeline, data, TARGET, cv=2, params={"sample_weight": WEIGHTS})
    assert_allclose(found, expected, atol=1e-8)


def test_the_quantizer_restores_each_row_to_the_mean_of_its_cell():
    quantizer, data, _ = example("quantizer")
    pipeline = make_pipeline(quantizer).fit(data)
    cells = pipeline.predict(data)
    means = NearestCentroid().fit(X, cells).centroids_
    assert_allclose(pipeline.inverse_transform(pipeline.transform(data)), means[cells])


@pytest.mark.parametrize("features", [ts.TripleSpinRandomFeatures, RBFSampler])
def test_a_search_through_bagged_features_finds_the_width_that_parts_two_circles(features):
    points, ring = make_circles(120, noise=0.05, factor=0.4, random_state=0)
    model = make_pipeline(features(), LinearSVC())
    name = f"estimator__{model.steps[0][0]}__gamma"
    bag = BaggingClassifier(model, 3, random_state=0)
    search = GridSearchCV(bag, {name: [1e-6, 2, 1e6]}, cv=2).fit(points, ring)
    assert (search.best_params_[name], search.best_score_) == (2, 1)
    first, second = (member[0].transform(points) for member in search.best_estimator_[:2])
    assert not np.allclose(first, second)


@pytest.mark.parametrize("projection", [ts.TripleSpinProjection, GaussianRandomProjection])
def test_clusters_survive_a_projection_and_its_inverse(projection):
    rng, groups = np.random.default_rng(0), np.arange(60) % 3
    points = 3 * rng.standard_normal((3, 100))[groups] + rng.standard_normal((60, 100))
    steps = projection(20, random_state=0), TruncatedSVD(5, random_state=0)
    pipeline = make_pipeline(*steps, KMeans(3, random_state=0))
    assert adjusted_rand_score(groups, pipeline.fit_predict(points)) == 1
    Z = pipeline[:-1].transform(points)
    assert_allclose(pipeline[:-1].transform(pipeline[:-1].inverse_transform(Z)), Z, atol=1e-9)


def predicting(y):
    return lambda pipeline, data: predictions(pipeline.fit(data, y), NEW)


def reading(name):
    return lambda pipeline, data: getattr(pipeline.fit(data)[-1], name)


def embedding(pipeline, data):
    return pipeline.fit(data).transform(NEW)


def searching(pipeline, data):
    grid = {"kneighborsclassifier__n_neighbors": [1, 5]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2), error_score="raise")
    return search.fit(data, LABELS).cv_results_["mean_test_score"]


GIVEN = {"metric": "precomputed"}
AFFINITY = {"affinity": "precomputed_nearest_neighbors", "n_neighbors": 10, "random_state": 0}
GRAPH_USES = {
    "classifier": (KNeighborsClassifier(10, **GIVEN), predicting(LABELS)),
    "regressor": (KNeighborsRegressor(weights="distance", **GIVEN), predicting(TARGET)),
    "search": (KNeighborsClassifier(**GIVEN), searching),
    "DBSCAN of cosines": (DBSCAN(0.15, min_samples=3, **GIVEN), reading("labels_")),
    "DBSCAN of lengths": (DBSCAN(1.5, min_samples=3, **GIVEN), reading("labels_")),
    "outliers": (LocalOutlierFactor(10, **GIVEN), reading("negative_outlier_factor_")),
    "novelty": (LocalOutlierFactor(10, novelty=True, **GIVEN), predicting(None)),
    "Isomap": (Isomap(n_neighbors=10, **GIVEN), embedding),
    "spectral clusters": (SpectralClustering(3, n_init=1, **AFFINITY), reading("labels_")),
    "spectral embedding": (SpectralEmbedding(**AFFINITY), reading("embedding_")),
    "TSNE": (
        TSNE(perplexity=3, init="random", max_iter=250, random_state=0, **GIVEN),
        reading("embedding_"),
    ),
}


@pytest.mark.parametrize("use", GRAPH_USES)
@pytest.mark.parametrize(("metric", "data"), [("euclidean", X), ("cosine", sp.csr_array(X))])
def test_an_exact_graph_gives_its_consumer_the_same(use, metric, data):
    consumer, run = GRAPH_USES[use]
    (ours, our_warnings), (theirs, their_warnings) = (
        recorded(run, make_pipeline(graph(n_neighbors=10, metric=metric), clone(consumer)), data)
        for graph in (ts.CrossPolytopeNeighbors, KNeighborsTransformer)
    )
    # Distances that should be 0 come out near 1e-8 in scikit-learn.
    assert_same(ours, theirs, 1e-6)
    assert our_warnings.keys() <= their_warnings.keys(), our_warnings
