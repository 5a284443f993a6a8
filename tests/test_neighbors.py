import pickle
import sys

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits, make_blobs
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer, NearestNeighbors
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from tests import saved
from tests._neighbors.helpers import assert_valid, clustered, metrics, recall

algorithms = pytest.mark.parametrize("algorithm", ["lsh", "brute"])


@algorithms
def test_small_cases(path, algorithm):
    index = Neighbors(3, algorithm=algorithm).fit([[1, 0], [0, 1], [-1, 0]])
    np.testing.assert_allclose(index.kneighbors([[2, 0]])[0], [[0, 1, 2]])
    for metric, nearest in ("cosine", 0), ("euclidean", 1):
        index = Neighbors(1, metric=metric, algorithm=algorithm).fit([[10, 0], [1, 1]])
        assert index.kneighbors([[1, 0]], return_distance=False) == nearest
    X = np.eye(4).repeat(3, axis=0)
    index = Neighbors(8, n_tables=1, algorithm=algorithm).fit(X)
    assert_valid(index.kneighbors(X), cdist(X, X, "cosine"))
    assert (index.kneighbors()[1] != np.arange(12)[:, None]).all()
    with pytest.raises(ValueError, match="n_neighbors = 13, n_samples_fit = 12"):
        index.kneighbors(X, 13)


@metrics
@pytest.mark.parametrize("target", [0.7, 0.95])
def test_recall_on_unseen_queries(metric, target):
    X, Q = clustered(8000), clustered(700, seed=1)
    index = Neighbors(10, metric=metric, algorithm="lsh", target_recall=target, random_state=0).fit(
        X
    )
    distances = cdist(Q, X, metric)
    assert index.algorithm_ == "lsh"
    assert target <= index.recall_ < 1
    assert recall(index.kneighbors(Q)[1], distances) == pytest.approx(index.recall_, abs=0.025)
    for k in 1, 10, 50, 300:
        found = index.kneighbors(Q, k)
        assert_valid(found, distances)
        assert recall(found[1], distances) > target - 0.02


@algorithms
@metrics
def test_close_float32_points_and_a_mask(path, algorithm, metric):
    X = (100 + 0.01 * np.random.default_rng(0).standard_normal((200, 16))).astype(np.float32)
    distances = cdist(X.astype(float), X.astype(float), metric)
    index = Neighbors(metric=metric, algorithm=algorithm, random_state=0).fit(X)
    found = index.kneighbors(X)
    assert_valid(found, distances, atol=1e-15)
    assert recall(found[1], distances * 1e6) > 0.95
    assert not found[0][:, 0].any()
    far = np.argsort(distances[0])[-3:]
    ids = index.kneighbors(X[:1], 3, mask=np.isin(np.arange(200), far))[1]
    np.testing.assert_array_equal(ids[0], far)
    with pytest.raises(ValueError, match="mask must hold a bool"):
        index.kneighbors(X, mask=far)


def test_a_mask_far_from_the_queries_keeps_the_recall():
    X, Q = clustered(20000, d=200), clustered(400, seed=1, d=200)
    mask, Q = X[:, 0] > 0.5, Q[Q[:, 0] < 0]
    ids = Neighbors(10, random_state=0).fit(X).kneighbors(Q, mask=mask)[1]
    assert recall(ids, np.where(mask, pairwise_distances(Q, X, "cosine"), np.inf)) > 0.93


@algorithms
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_updates_keep_ids_and_recall(algorithm, form, tmp_path):
    X, Q, rng = clustered(4000), clustered(300, seed=1), np.random.default_rng(0)
    distances, n = cdist(Q, X, "cosine"), 0
    index = Neighbors(algorithm=algorithm, target_recall=0.9, random_state=0)
    for size, n_removed in (20, 1), (300, 2), (1, 0), (1500, 600), (1000, 5), (1179, 5):
        index.partial_fit(form(X[n : (n := n + size)]))
        gone = rng.choice(n, n_removed, replace=False)
        distances[:, gone] = np.inf
        joblib.dump(index.remove(gone), tmp_path / str(n))
        index = joblib.load(tmp_path / str(n), mmap_mode="r")
        found = index.kneighbors(Q)
        assert_valid(found, distances)
        assert recall(found[1], distances[:, :n]) > 0.88
        assert index.transform(Q).shape == (300, n)
    alive = np.isfinite(distances[0])
    assert alive[np.concatenate(index.radius_neighbors(Q, 0.1)[1])].all()
    assert index.kneighbors()[1].shape == (alive.sum(), 5)
    for bad in [4000], [-1], [0.5], [True]:
        with pytest.raises(ValueError, match="ids must be"):
            index.remove(bad)
    index.remove(np.arange(4000)).partial_fit(X[:2])
    np.testing.assert_array_equal(index.kneighbors(X[1:2], 2)[1], [[4001, 4000]])


@pytest.mark.parametrize("noise", [0, 0.01])
def test_copies_among_the_points_do_not_fool_the_tuning(noise):
    X, Q = clustered(1000).repeat(6, axis=0), clustered(400, seed=1)
    X += noise * np.random.default_rng(0).standard_normal(X.shape)
    ids = Neighbors(algorithm="lsh", random_state=0).fit(X).kneighbors(Q)[1]
    assert recall(ids, cdist(Q, X, "cosine")) > 0.93


def test_a_trillion_sparse_columns():
    X = sp.csr_array(([1.0, 1.0, 2.0], [5, 2**39, 5], [0, 1, 2, 3]), (3, 2**40))
    np.testing.assert_array_equal(Neighbors(3).fit(X[1:]).kneighbors(X[:1], 2)[1], [[1, 0]])


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_lengths_out_of_range_are_refused(scale):
    with pytest.raises(ValueError, match="Scale it"):
        Neighbors(metric="euclidean").fit(np.eye(3) * scale)


def test_calibration_follows_the_queries(path):
    X, Q = clustered(3000), 3 * np.random.default_rng(5).standard_normal((1000, 48))
    index = Neighbors(algorithm="lsh", target_recall=0.5, random_state=0).fit(X)
    index.set_params(target_recall=0.9, n_neighbors=10).calibrate(Q[:500])
    measured = recall(index.kneighbors(Q[500:])[1], cdist(Q[500:], X, "cosine"))
    assert index.recall_ >= 0.9
    assert measured == pytest.approx(index.recall_, abs=0.025)


def test_wide_sparse_data_stays_sparse():
    topics = sp.random(40, 10**6, 5e-5, "csr", random_state=np.random.default_rng(0))
    X = sp.random(1200, 40, 0.05, "csr", random_state=0) @ topics
    index = Neighbors(algorithm="lsh", random_state=0).fit(X[200:])
    found, distances = (index.kneighbors(X[:200]), pairwise_distances(X[:200], X[200:], "cosine"))
    zero = np.diff(X.indptr) == 0
    distances[np.ix_(zero[:200], zero[200:])] = 0
    assert_valid(found, distances)
    assert recall(found[1], distances) > 0.93
    assert len(pickle.dumps(index)) < 3e6


def test_the_index_is_small_and_owns_its_data():
    X = clustered(2**13)
    index = Neighbors(algorithm="lsh", random_state=0).fit(X)
    assert len(pickle.dumps(index)) - X.nbytes <= 256 * len(X)
    Q, expected = X[:5].copy(), index.kneighbors(X[:5])
    X[:] = 1
    np.testing.assert_array_equal(index.kneighbors(Q), expected)


def test_auto_is_exact_on_few_points_and_says_so(path):
    X, Q = clustered(500), clustered(300, seed=1)
    index = Neighbors(random_state=0).fit(X)
    assert index.algorithm_ == "brute"
    assert recall(index.kneighbors(Q)[1], cdist(Q, X, "cosine")) == index.recall_ == 1


def test_auto_searches_many_points_by_codes_and_meets_the_target(isa):
    X, Q = clustered(12000, d=200), clustered(300, seed=1, d=200)
    index = Neighbors(random_state=0).fit(X)
    measured = recall(index.kneighbors(Q)[1], pairwise_distances(Q, X, "cosine"))
    assert index.recall_ >= 0.95
    assert measured == pytest.approx(index.recall_, abs=0.025)
    assert index.algorithm_ == "lsh"


def test_a_query_leaves_the_saved_index_as_it_was():
    X = clustered(300)
    index = Neighbors(algorithm="lsh", random_state=0).fit(X)
    before = pickle.dumps(index)
    index.kneighbors(X, mask=np.arange(300) > 0)
    assert pickle.dumps(index) == before


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_k_neighbors_transformers(mode):
    X = clustered(80)
    ours, theirs = (
        kind(n_neighbors=4, mode=mode, metric="euclidean")
        for kind in (Neighbors, KNeighborsTransformer)
    )
    for a, b in [
        (ours.fit_transform(X), theirs.fit_transform(X)),
        (ours.kneighbors_graph(mode=mode), theirs.kneighbors_graph(mode=mode)),
    ]:
        np.testing.assert_array_equal(a.indptr, b.indptr)
        np.testing.assert_array_equal(a.indices, b.indices)
        np.testing.assert_allclose(a.data, b.data, atol=1e-6)


def test_first_step_of_pipelines():
    def graph(k):
        return Neighbors(k, metric="euclidean", algorithm="lsh", random_state=0)

    X, y = load_digits(return_X_y=True)
    classifier = make_pipeline(graph(5), KNeighborsClassifier(metric="precomputed"))
    exact = KNeighborsClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2])
    assert classifier.fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > exact - 0.01
    tsne = TSNE(perplexity=10, metric="precomputed", init="random", max_iter=300, random_state=0)
    assert trustworthiness(X[:200], make_pipeline(graph(32), tsne).fit_transform(X[:200])) > 0.95
    X = make_blobs(400, 10, random_state=0)[0]
    labels = make_pipeline(graph(15), DBSCAN(eps=4.5, metric="precomputed")).fit_predict(X)
    exact = DBSCAN(eps=4.5, metric="precomputed").fit_predict(
        KNeighborsTransformer(n_neighbors=15).fit_transform(X)
    )
    assert adjusted_rand_score(exact, labels) > 0.99


@algorithms
@pytest.mark.parametrize("installed", [True, False])
def test_progress(algorithm, installed, capsys, monkeypatch):
    if not installed:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    index = Neighbors(algorithm=algorithm, verbose=1).fit(clustered(300))
    assert ("300/300" if installed else "300 of 300 points") in capsys.readouterr().err
    index.kneighbors()
    assert ("300/300" if installed else "300 of 300 queries") in capsys.readouterr().err


def largest_gap(a, b, scale=1):
    return scale * np.abs(a - b).max()


WEIGHTS = np.array([1.0, 0, 3, 0.5, 2, 1])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "l2", "algorithm": "ball_tree", "leaf_size": 3},
        {"p": 1, "algorithm": "kd_tree"},
        {"p": 3},
        {"p": np.inf},
        {"p": None, "metric_params": {"p": 1}},
        {"metric_params": {"w": WEIGHTS}},
        {"metric": "euclidean", "p": 1},
        {"metric": "sqeuclidean"},
        {"metric": "infinity"},
        {"metric": "correlation"},
        {"metric": "seuclidean", "metric_params": {"V": WEIGHTS + 1}},
        {"metric": "mahalanobis", "metric_params": {"VI": np.diag(WEIGHTS)}},
        {"metric": largest_gap, "metric_params": {"scale": 2}},
    ],
)
@pytest.mark.parametrize("kind", [KNeighborsTransformer, NearestNeighbors])
def test_the_arguments_of_the_classes_replaced(kind, options):
    X, Q = clustered(60, d=6), clustered(9, seed=1, d=6)
    theirs = NearestNeighbors(**options).fit(X)
    ours = Neighbors(**kind(**options).get_params()).fit(X[:50]).partial_fit(X[50:])
    ours = pickle.loads(pickle.dumps(ours.set_params(metric="hamming", p=7, metric_params=None)))
    assert ours.effective_metric_ == theirs.effective_metric_
    np.testing.assert_equal(ours.effective_metric_params_, theirs.effective_metric_params_)
    for queries in Q, None:
        distances, ids = theirs.kneighbors(queries)
        np.testing.assert_allclose(ours.kneighbors(queries)[0], distances, atol=1e-9)
        np.testing.assert_array_equal(ours.kneighbors(queries)[1], ids)
        radius = 1.001 * np.median(distances)
        a, b = (m.radius_neighbors_graph(queries, radius, "distance") for m in (ours, theirs))
        np.testing.assert_allclose(a.toarray(), b.toarray(), atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_another_metric_under_updates_masks_and_saving(form, tmp_path):
    skops = pytest.importorskip("skops.io")
    X, Q = clustered(90, d=6), clustered(9, seed=1, d=6)
    index = Neighbors(metric="manhattan", algorithm="lsh").fit(form(X[:30]))
    index.partial_fit(X[30:80]).remove([0, 40]).calibrate(Q).partial_fit(X[80:])
    mask, distances = np.arange(90) % 3 != 2, cdist(Q, X, "cityblock")
    distances[:, ~mask] = distances[:, [0, 40]] = np.inf
    joblib.dump(index, tmp_path / "index")
    mapped = joblib.load(tmp_path / "index", mmap_mode="r")
    for loaded in mapped, skops.loads(skops.dumps(index), trusted=[Neighbors]):
        found = loaded.kneighbors(Q, mask=mask)
        assert_valid(found, distances)
        assert recall(found[1], distances) == 1
        graph = loaded.radius_neighbors_graph(Q, 8, mask=mask)
        np.testing.assert_array_equal(graph.toarray(), distances <= 8)
    assert index.radius_neighbors_graph(Q, 8, mask=np.zeros(90, bool)).nnz == 0


def test_a_boolean_metric():
    X = clustered(50) > 1
    distances = cdist(X, X, "jaccard")
    assert_valid(Neighbors(metric="jaccard").fit(X).kneighbors(X), distances)


@pytest.mark.parametrize("algorithm", ["kd_tree", "ball_tree"])
def test_asking_for_a_tree_gives_exact_results(algorithm):
    X, Q = clustered(10000, d=200), clustered(100, seed=1, d=200)
    index = Neighbors(metric="minkowski", algorithm=algorithm, target_recall=0.5).fit(X)
    assert recall(index.kneighbors(Q)[1], cdist(Q, X)) == 1


def test_a_grid_written_for_k_neighbors_transformer():
    X, y = clustered(90, d=6), np.arange(90) % 2
    grid = {"metric": ["minkowski", "chebyshev"], "p": [1, 2], "algorithm": ["auto", "kd_tree"]}
    scores = []
    for kind in Neighbors, KNeighborsTransformer:
        pipeline = make_pipeline(kind(), KNeighborsClassifier(metric="precomputed"))
        named = {f"{kind.__name__.lower()}__{name}": values for name, values in grid.items()}
        search = GridSearchCV(pipeline, named, cv=2, error_score="raise").fit(X, y)
        scores.append(search.cv_results_["mean_test_score"])
    np.testing.assert_array_equal(*scores)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "precomputed"}, "metric must be.*'precomputed'"),
        ({"metric": "minkowski", "p": None}, "p must be"),
        ({"p": 0}, "p must be"),
        ({"leaf_size": 0}, "leaf_size"),
        ({"metric_params": {"w": WEIGHTS}}, "takes no metric_params"),
        ({"metric": "minkowski", "metric_params": {"w": [1, 2]}}, "metric_params"),
        ({"metric": "manhattan", "metric_params": {"w": WEIGHTS}}, "metric_params"),
        ({"metric": "minkowski", "p": 3, "metric_params": {"weights": WEIGHTS}}, "metric_params"),
        ({"metric": "sqeuclidean", "metric_params": {"w": WEIGHTS}}, "takes no metric_params"),
        ({"metric": "mahalanobis"}, "metric_params"),
        ({"metric": "haversine"}, "haversine"),
        ({"bits_per_feature": 0}, "bits_per_feature must be"),
        ({"bits_per_feature": 9}, "bits_per_feature must be"),
        ({"bits_per_feature": 4.0}, "bits_per_feature must be"),
        ({"bits_per_feature": 4, "metric": "manhattan"}, "bits_per_feature needs the metric"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        Neighbors(**options).fit(clustered(20, d=6))


def test_p_under_the_default_metric_is_not_dropped_in_silence():
    with pytest.raises(ValueError, match="p=1 has no meaning"):
        Neighbors(p=1).fit(np.eye(3))


@algorithms
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_zero_rows_are_copies_of_each_other(path, algorithm, form):
    X, zeros = clustered(600), [7, 300, 599]
    X[zeros] = 0
    index = Neighbors(4, algorithm=algorithm, random_state=0).fit(form(X[:590]))
    graph = index.partial_fit(form(X[590:])).transform(form(X))
    for row in zeros:
        own = slice(*graph.indptr[row : row + 2])
        assert graph.indices[own].tolist() == [*zeros, 0, 1]
        assert graph.data[own].tolist() == [0, 0, 0, 1, 1]
    # The approximate search stops at the first two copies that it meets.
    distances, (ids,) = index.kneighbors(X[7:8], 2)
    assert distances.tolist() == [[0, 0]]
    pairs = [[7, 300]] if algorithm == "brute" else [[7, 300], [7, 599], [300, 599]]
    assert ids.tolist() in pairs
    assert index.kneighbors(n_neighbors=2)[1][zeros].tolist() == [[300, 599], [7, 599], [7, 300]]
    assert index.radius_neighbors(X, 0)[1][300].tolist() == zeros
    assert len(index.radius_neighbors(X, 1)[1][300]) == 600


def test_consumers_of_a_graph_with_a_zero_row():
    X = np.random.default_rng(0).random((60, 5))
    X[9] = 0
    for consumer in DBSCAN(0.02, metric="precomputed"), Isomap(metric="precomputed"):
        graphs = (
            kind(n_neighbors=9, metric="cosine") for kind in (Neighbors, KNeighborsTransformer)
        )
        ours, theirs = (make_pipeline(graph, clone(consumer)).fit(X)[-1] for graph in graphs)
        if isinstance(consumer, DBSCAN):
            np.testing.assert_array_equal(ours.labels_, theirs.labels_)
        else:  # which of the tied rows are the zero row's neighbours is open
            assert np.sort(ours.dist_matrix_[9])[:6].tolist() == [0, 1, 1, 1, 1, 1]


@algorithms
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_inner_products_with_uneven_lengths(path, algorithm, form):
    rng = np.random.default_rng(0)
    X, Q = clustered(2500) * rng.lognormal(size=(2500, 1)), clustered(300, seed=1) - 1
    X[5], Q[0], Q[1:] = 0, 0, Q[1:] * rng.lognormal(0, 5, (299, 1))
    index = Neighbors(10, metric="inner_product", algorithm=algorithm, random_state=0)
    scores, ids = index.fit(form(X[:2450])).partial_fit(form(X[2450:])).kneighbors(form(Q))
    units = np.maximum(np.linalg.norm(Q, axis=1), 1e-300)[:, None]
    assert_valid((scores / units, ids), -Q @ X.T / units)
    assert recall(ids, -Q @ X.T / units) > (0.93 if algorithm == "lsh" else 0.9999)
    graph = index.radius_neighbors_graph(Q[:20], -50.0)
    np.testing.assert_array_equal(graph.toarray(), Q[:20] @ X.T >= 50)


@pytest.mark.filterwarnings("ignore:With bits_per_feature")
@pytest.mark.parametrize("options", [{"algorithm": "lsh"}, {}, {"bits_per_feature": 8}])
def test_a_rebuild_erases_removed_rows(options):
    X = clustered(2000)
    X[100:130] = X[100]  # enough for a centre of their own
    index = Neighbors(metric="euclidean", random_state=0, **options).fit(X)
    size = len(pickle.dumps(index))
    assert X[100].tobytes() not in pickle.dumps(index.remove(range(100, 130)).rebuild())
    cells = index._index.rows.cells
    assert (cells is not None) == bool(options)
    if options:
        assert cdist(cells.embedding.rotate(X[100:101]), cells.arrays.centres).min() > 0.01
    assert len(pickle.dumps(index.remove(np.arange(0, 2000, 2)))) < 0.6 * size
    assert index.n_samples_fit_ == index.transform(X[:1]).shape[1] == 2000
    np.testing.assert_array_equal(index.kneighbors(X[201::2], 1)[1][:, 0], range(201, 2000, 2))
    assert index.partial_fit(X[:1]).kneighbors(X[:1], 1)[1] == 2000


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_few_features_under_updates_and_masks(metric):
    X, mask = np.random.default_rng(0).random((9000, 3)), np.arange(9000) % 3 > 0
    index = Neighbors(metric=metric).fit(X[:8900]).partial_fit(X[8900:]).remove([1, 8950])
    distances = pairwise_distances(X[:50], X, metric)
    distances[:, ~mask] = distances[:, [1, 8950]] = np.inf
    found = pickle.loads(pickle.dumps(index)).kneighbors(X[:50], mask=mask)
    assert_valid(found, distances, atol=1e-7)
    assert recall(found[1], distances) == index.recall_ == 1


@pytest.mark.parametrize("options", [{"algorithm": "lsh"}, {}, {"bits_per_feature": 8}])
def test_single_queries_and_threads_give_what_a_batch_gives(options):
    X, Q = clustered(3000), clustered(600, seed=1)
    index, threaded = (Neighbors(n_jobs=n, random_state=0, **options).fit(X) for n in (1, 2))
    distances, ids = index.kneighbors(Q)
    np.testing.assert_array_equal(threaded.kneighbors(Q), (distances, ids))
    for i in range(20):
        np.testing.assert_allclose(
            np.ravel(index.kneighbors(Q[i : i + 1])), [*distances[i], *ids[i]]
        )


@pytest.mark.parametrize("n_queries", [1, 30])
def test_points_and_queries_beyond_float32(path, n_queries):
    X, Q = clustered(800), clustered(n_queries, seed=1)
    Q[0] *= 1e30
    index = Neighbors(metric="euclidean", algorithm="lsh", random_state=0).fit(X[:700])
    units = np.linalg.norm(Q, axis=1)[:, None]
    X[750] = 2 * Q[0]
    X[751] = 1.5 * Q[0]
    for n in 700, 800:
        distances, ids = index.kneighbors(Q)
        assert_valid((distances / units, ids), cdist(Q, X[:n]) / units)
        assert recall(ids, cdist(Q, X[:n]) / units) > 0.9
        index.partial_fit(X[700:])
    assert index.kneighbors(Q)[1][0, 0] == 751


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_index_of_an_older_format_is_whole_and_can_be_updated(path, version):
    index = pickle.loads((saved.FOLDER / f"format-{version}.pickle").read_bytes())["neighbors"]
    X, alive = np.vstack([saved.X, -saved.X[:3]]), np.arange(43) != 1
    distances = np.where(alive, cdist(X, X, "cosine"), np.inf)
    assert index.n_samples_fit_ == 43
    assert_valid(index.kneighbors(X, 42), distances)
    index = pickle.loads(pickle.dumps(index.partial_fit(X[1:3]).remove([2])))
    np.testing.assert_array_equal(index.kneighbors(X[:4], 1)[1][:, 0], [0, 43, 44, 3])
