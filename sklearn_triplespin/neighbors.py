"""Approximate nearest neighbours, in an index that can be saved and updated."""

import os
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.metrics import DistanceMetric
from sklearn.utils import Tags, check_random_state

from ._neighbors.embedding import embedded_width
from ._neighbors.index import Index, Job, Settings
from ._neighbors.metric_names import packed_if_boolean, resolve_metric
from ._neighbors.metrics import InnerProduct, Metric
from ._neighbors.routes import Radius
from ._neighbors.rows import MAX_POINTS
from ._neighbors.tables import MAX_TABLES, rotated_width
from ._quantize.codes import MAX_BITS
from ._structured import STRUCTURES, block_size, resolve_block_rows
from ._utils.arrays import check_output_size, sparse_output
from ._utils.base import Transformer
from ._utils.parameters import (
    check_bool,
    check_choice,
    check_int,
    check_n_jobs,
    check_real,
    check_verbose,
)
from ._utils.progress import progress_bar
from ._utils.state import read, read_choice, read_float, read_int
from ._utils.typing import Array, Data, Seed, State
from ._utils.validation import check_input, finite_results

__all__ = ["CrossPolytopeNeighbors"]

_MODES = ("distance", "connectivity")
_ALGORITHMS = {
    "auto": "auto",
    "lsh": "lsh",
    "brute": "brute",
    "kd_tree": "tree",
    "ball_tree": "tree",
}
# By process and estimator. Kept here, no lock is copied, saved or inherited through a fork.
_update_locks: dict[tuple[int, int], "threading.RLock"] = {}


def _update_lock(estimator: object) -> "threading.RLock":
    key, new = (os.getpid(), id(estimator)), threading.RLock()
    lock = _update_locks.setdefault(key, new)
    if lock is new:
        weakref.finalize(estimator, _update_locks.pop, key)
    return lock


class CrossPolytopeNeighbors(Transformer):
    """Find nearest neighbours by codes of randomly rotated points, at a recall that you choose.

    Stands in for :class:`~sklearn.neighbors.KNeighborsTransformer`. A query visits the nearest
    clusters of points, bounds its distances from their sign bits, and measures the few points
    that the bounds leave in.

    Read more in the :ref:`manual <neighbors>`.

    Parameters
    ----------
    n_neighbors : int, default=5
        The number of neighbours. In distance mode, :meth:`transform` gives one more.

    metric : str, callable or DistanceMetric, default="cosine"
        The distance: any that KNeighborsTransformer takes except ``"precomputed"``;
        ``"inner_product"``, which gives -x.q; or ``"packed_hamming"``, which counts the bits that
        differ between rows of bytes, such as those of :class:`HyperplaneHasher`. The search is
        approximate for the cosine and Euclidean distances and the inner product, and exact for
        the others.

    p : float or None, default=2
        The power of ``metric="minkowski"``. Other metrics have none.

    metric_params : dict or None, default=None
        Further arguments of the metric, such as the weights ``w`` of ``"minkowski"``.

    mode : {"distance", "connectivity"}, default="distance"
        What :meth:`transform` stores: distances, or ones.

    target_recall : float, default=0.95
        The share of the true neighbours to find, in (0, 1].

    algorithm : {"auto", "lsh", "brute", "kd_tree", "ball_tree"}, default="auto"
        ``"auto"`` takes an exact scan or a k-d tree where it expects that to be quicker.
        ``"lsh"`` searches by codes unless they cannot reach the target. ``"brute"`` scans
        exactly. The names of scikit-learn's trees ask for the quickest exact search.

    bits_per_feature : int or None, default=None
        From 1 to 8, to keep codes of so many bits in place of X. All distances are then
        estimates, and X may be a memory-mapped array that is larger than memory. A
        ``target_recall`` that the codes cannot reach gives a warning.

    leaf_size : int, default=30
        Accepted as in scikit-learn, where it changes only the speed. It has no effect.

    n_tables : int, default=16
        The number of cross-polytope hash tables, which are kept only where they save time.
        Each takes up to 5 bytes a point.

    radius : float, default=1.0
        The default for :meth:`radius_neighbors`.

    verbose : int, default=0
        If positive, show the progress of fitting and of queries, with tqdm where it is installed.

    structure : str, default="hadamard"
        The family of the hash tables' matrix. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each block of that matrix: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS; -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the rotation, the clustering and the tuning.

    Attributes
    ----------
    recall_ : float
        The recall of ``n_neighbors`` neighbours on the trial queries, near copies included.

    algorithm_ : {"lsh", "brute", "kd_tree"}
        How ``n_neighbors`` neighbours are found: by codes, by a scan, or in a tree.

    n_samples_fit_ : int
        The number of ids given out, removed ones included.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Andoni, Indyk, Laarhoven, Razenshteyn and Schmidt, "Practical and optimal LSH for
    angular distance", 2015.

    Gao and Long, "RaBitQ: quantizing high-dimensional vectors with a theoretical error bound
    for approximate nearest neighbor search", 2024.

    Examples
    --------
    >>> from sklearn_triplespin import CrossPolytopeNeighbors
    >>> index = CrossPolytopeNeighbors(2).fit([[1, 0], [0, 1], [-1, 0]])
    >>> index.kneighbors([[2, 0]])
    (array([[0., 1.]]), array([[0, 1]]))
    >>> index.remove([0]).kneighbors([[2, 0]], return_distance=False)
    array([[1, 2]])
    """

    _typed_state = ("_index",)
    _finite_state = ()  # the index checks its own, since a metric may allow NaN
    _preserved_dtypes = ("float64",)

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        metric: str | Callable[..., float] | DistanceMetric = "cosine",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        mode: str = "distance",
        target_recall: float = 0.95,
        algorithm: str = "auto",
        bits_per_feature: int | None = None,
        leaf_size: int = 30,
        n_tables: int = 16,
        radius: float = 1.0,
        verbose: int = 0,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.mode = mode
        self.target_recall = target_recall
        self.algorithm = algorithm
        self.bits_per_feature = bits_per_feature
        self.leaf_size = leaf_size
        self.n_tables = n_tables
        self.radius = radius
        self.verbose = verbose
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _bits(self, X: Data, metric: Metric) -> int:
        if self.bits_per_feature is None:
            return 0
        if not metric.indexable:
            raise ValueError(
                "bits_per_feature needs the metric 'cosine', 'euclidean' or 'inner_product'; got "
                f"{metric.function!r}. Choose one of those, or set bits_per_feature=None."
            )
        if embedded_width(X) < X.shape[1]:
            raise ValueError(
                f"X is too wide for bits_per_feature, with {X.shape[1]} features. Reduce them "
                "first, as TripleSpinProjection does, or set bits_per_feature=None."
            )
        return check_int(self.bits_per_feature, "bits_per_feature", 1, MAX_BITS)

    def _goal(self) -> tuple[int, float]:
        # As in scikit-learn, None leaves the number to each query.
        k = 1 if self.n_neighbors is None else check_int(self.n_neighbors, "n_neighbors", 1)
        return k, check_real(self.target_recall, "target_recall", 0, 1, ends="(]")

    def _settings(self, X: Data, metric: Metric) -> Settings:
        algorithm = _ALGORITHMS[check_choice(self.algorithm, "algorithm", _ALGORITHMS)]
        check_int(self.leaf_size, "leaf_size", 1)
        check_choice(self.mode, "mode", _MODES)
        _check_radius(self.radius, metric)
        n_neighbors, target_recall = self._goal()
        return Settings(
            algorithm=algorithm if metric.indexable or algorithm == "brute" else "tree",
            n_neighbors=n_neighbors,
            target_recall=target_recall,
            bits=self._bits(X, metric),
            n_tables=check_int(self.n_tables, "n_tables", 1, MAX_TABLES),
            structure=check_choice(self.structure, "structure", STRUCTURES),
            block_rows=resolve_block_rows(self.block_rows, block_size(rotated_width(X.shape[1]))),
            seed=int(check_random_state(self.random_state).randint(2**31)),
        )

    def _snapshot(self) -> Self:
        """The estimator as it is now, which an update in another thread does not change."""
        snapshot = object.__new__(type(self))
        snapshot.__dict__ = self.__dict__.copy()
        return snapshot

    @contextmanager
    def _updating(self) -> Iterator[Self]:
        """Updates take turns. Each changes a draft, whose fitted state is then adopted at once."""
        with _update_lock(self):
            draft = self._snapshot()
            with draft._fitting():
                yield draft
            now = self.__dict__.copy()  # with any parameters that were set meanwhile
            state = {name: value for name, value in now.items() if not _is_fitted(name)}
            state |= {name: value for name, value in vars(draft).items() if _is_fitted(name)}
            self.__dict__ = state

    def _update(self, change: Callable[[Job], Index], n_points: int = 0) -> None:
        """Keep the index that ``change`` returns. With points to add, show its progress."""
        n_jobs, verbose, done = check_n_jobs(self.n_jobs), check_verbose(self.verbose), []
        with progress_bar(n_points, "points", verbose and n_points) as progress:

            def advance(share: float) -> None:
                done.append(share)
                progress(share * n_points)

            index = change(Job(n_jobs, advance))
            advance(1 - sum(done))
        old = getattr(self, "_index", None)
        target = index.settings.target_recall
        warned = old is not None and old.settings is index.settings and self.recall_ < target
        self.__dict__.update(_fitted_attributes(index))
        if self.recall_ < target and not warned:
            warnings.warn(
                f"With bits_per_feature={index.settings.bits} these points reach a recall of "
                f"{int(1000 * self.recall_) / 1000}, short of target_recall={target}. Raise "
                "bits_per_feature or set it to None, or lower target_recall.",
                UserWarning,
                stacklevel=3,
            )

    def _fitted_index(self) -> Index:
        self._check_fitted()
        return self._index

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index X's rows with ids 0, 1, ..., tune the search, and return self. y is ignored."""
        with self._updating() as draft:
            X = check_input(draft, X, reset=True, finite=False)
            metric = resolve_metric(draft.metric, draft.p, draft.metric_params)
            settings = draft._settings(X, metric)
            check_int(X.shape[0], "The number of points", 1, MAX_POINTS)
            with finite_results(self, X):
                metric = packed_if_boolean(metric, X)
                draft._update(partial(Index.build, settings, metric, X), X.shape[0])
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add the rows of X, with ids from ``n_samples_fit_`` on, and return self. y is ignored."""
        with _update_lock(self):
            if not hasattr(self, "_index"):
                return self.fit(X)
        with self._updating() as draft:
            X = check_input(draft, X, reset=False, finite=False)
            check_int(draft.n_samples_fit_ + X.shape[0], "The number of points", 1, MAX_POINTS)
            with finite_results(self, X):
                draft._update(partial(draft._index.unpacked_for(X).added, X), X.shape[0])
        return self

    def remove(self, ids: Any) -> Self:
        """Leave these points out of all later searches, and return self.

        ``ids`` is one or more ids that have been given out. Removing one twice does no harm. All
        other ids stay as they are. The points' data is erased by the next rebuild.
        """
        ids = np.ravel(list(ids) if isinstance(ids, set) else ids)
        with self._updating() as draft:
            index = draft._fitted_index()
            n = index.rows.n_ids
            if ids.size and (ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= n):
                raise ValueError(f"ids must be integers from 0 to {n - 1}; got {ids}.")
            draft._update(partial(index.removed, ids.astype(np.int64)))
        return self

    def rebuild(self) -> Self:
        """Erase the removed points, tune the search again, and return self.

        Updates do this by themselves from time to time. All ids stay as they are.
        """
        with self._updating() as draft:
            index = draft._fitted_index()
            draft._update(index.rebuilt, index.rows.count)
        return self

    def calibrate(self, queries: Any) -> Self:
        """Tune the search again, for queries unlike the stored points, and return self.

        ``queries`` holds typical ones as rows; several hundred are best. Up to 1280 are kept, for
        the tuning after updates. The current ``target_recall`` and ``n_neighbors`` apply.
        """
        with self._updating() as draft:
            index = draft._fitted_index()
            X = check_input(draft, queries, reset=False, finite=False)
            with finite_results(self, X):
                draft._update(partial(index.calibrated, X, *draft._goal()))
        return self

    def _allowed(self, mask: Any) -> Array | None:
        """The ids that a search under this mask may return."""
        if mask is None:
            return None
        mask, alive = np.asarray(mask), self._index.rows.alive
        if mask.dtype != bool or mask.shape != alive.shape:
            raise ValueError(
                f"mask must hold a bool for each of the {len(alive)} ids, removed "
                f"ones included; got {mask.dtype} of shape {mask.shape}."
            )
        return mask & alive

    def _plain_query(self, X: Any, k: Any) -> tuple[Array, Array] | None:
        """The answer to one row that needs none of the checks, which would add a sixth to its
        time. None for any other call."""
        state = self.__dict__
        if "_index" not in state or "feature_names_in_" in state or self.verbose:
            return None
        return state["_index"].routes.nearest_to_one(X, k) if type(k) is int else None

    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        mask: Any = None,
    ) -> Any:
        """Find exactly ``n_neighbors`` distinct neighbours of each query, nearest first.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_queries, n_features), default=None
            The queries. None means every stored point that is not removed, in the
            order of their ids, each without itself.

        n_neighbors : int, default=None
            None means the estimator's.

        return_distance : bool, default=True
            Whether to return the distances too.

        mask : array-like of bool of shape (n_samples_fit,), default=None
            The ids that may be returned.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            Only with ``return_distance``.

        ids : int64 ndarray of shape (n_queries, n_neighbors)
            The neighbours.
        """
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        n_jobs = check_n_jobs(self.n_jobs)
        if mask is None and (found := self._plain_query(X, k)):
            return found if return_distance else found[1]
        model = self._snapshot()
        index = model._fitted_index()
        k, mask, stored = check_int(k, "n_neighbors", 1), model._allowed(mask), X is None
        X = None if stored else check_input(model, X, reset=False, finite=False)
        n_allowed = index.rows.count if mask is None else np.count_nonzero(mask)
        if k > (n_allowed - 1 if stored else n_allowed):
            raise ValueError(
                f"Expected n_neighbors {'<' if stored else '<='} n_samples_fit, but "
                f"n_neighbors = {k}, n_samples_fit = {n_allowed}, not counting removed "
                "or masked points. Ask for fewer neighbours."
            )
        n_queries = index.rows.count if stored else X.shape[0]
        check_output_size(n_queries, k, "n_neighbors")
        with progress_bar(n_queries, "queries", self.verbose) as progress, finite_results(self, X):
            if stored:
                scores, ids = index.routes.nearest_to_stored(k, mask, n_jobs, progress)
            else:
                index = index.unpacked_for(X)
                scores, ids = index.routes.nearest(X, k, mask, n_jobs, progress)
        return (index.rows.metric.distances(scores), ids) if return_distance else ids

    def _graph(self, distances: Array, ids: Array, indptr: Array, mode: str) -> Data:
        values = distances if mode == "distance" else np.ones(len(ids))
        return sparse_output((values, ids, indptr), (len(indptr) - 1, self.n_samples_fit_))

    def kneighbors_graph(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        mask: Any = None,
    ) -> Data:
        """Find the neighbours of each query, as a CSR matrix of shape (n_queries, n_samples_fit).

        X, ``n_neighbors`` and ``mask`` are as in :meth:`kneighbors`. The graph stores ones if
        ``mode`` is ``"connectivity"``, and distances, even of 0, if it is ``"distance"``. Each
        row is in order of distance.
        """
        check_choice(mode, "mode", _MODES)
        model = self._snapshot()
        distances, ids = model.kneighbors(X, n_neighbors, mask=mask)
        indptr = np.arange(len(ids) + 1) * ids.shape[1]
        return model._graph(distances.ravel(), ids.ravel(), indptr, mode)

    def transform(self, X: Any) -> Data:
        """Compute the graph of X's rows that estimators with ``metric="precomputed"`` take.

        It is :meth:`kneighbors_graph` in the estimator's ``mode``, with ``n_neighbors + 1``
        entries a row in distance mode, and otherwise ``n_neighbors``.
        """
        if X is None:
            raise ValueError("transform needs X. For the stored points, use kneighbors_graph().")
        k = check_int(self.n_neighbors, "n_neighbors", 1)
        if self.mode == "distance":
            k += 1
        return self.kneighbors_graph(X, k, self.mode)

    def _within(
        self, X: Any, distance: float | None, exact: bool, mask: Any
    ) -> tuple[Array, Array, Array]:
        """The distances, ids and row pointers of the radius graph."""
        index, stored = self._fitted_index(), X is None
        radius = Radius(
            _check_radius(self.radius if distance is None else distance, index.rows.metric),
            1.0 if check_bool(exact, "exact") else index.settings.recall,
        )
        mask, n_jobs = self._allowed(mask), check_n_jobs(self.n_jobs)
        X = None if stored else check_input(self, X, reset=False, finite=False)
        n_queries = index.rows.count if stored else X.shape[0]
        with progress_bar(n_queries, "queries", self.verbose) as progress, finite_results(self, X):
            if not exact:
                index = index.for_duplicates(n_queries, n_jobs)
            if stored:
                queries, ids, scores = index.routes.within_stored(radius, mask, n_jobs, progress)
            else:
                index = index.unpacked_for(X)
                queries, ids, scores = index.routes.within(X, radius, mask, n_jobs, progress)
        indptr = np.searchsorted(queries, np.arange(n_queries + 1))
        return index.rows.metric.distances(scores), ids, indptr

    def radius_neighbors(
        self,
        X: Any = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        exact: bool = True,
        mask: Any = None,
    ) -> Any:
        """Find the points within ``radius`` of each query, boundary included.

        By default none is missed. ``exact=False`` lets the index find them, which is far quicker
        for a small radius, as among near duplicates. It finds ``target_recall`` of the pairs or
        more, and returns no point outside the radius.

        ``radius=None`` means the estimator's. X, ``return_distance`` and ``mask`` are as in
        :meth:`kneighbors`, but the distances and the ids are each an array of n_queries arrays.
        Among codes, the estimates decide. The points are nearest first, whatever
        ``sort_results`` is.
        """
        *parts, indptr = self._snapshot()._within(X, radius, exact, mask)
        distances, ids = (
            np.fromiter(np.split(part, indptr[1:-1]), object, len(indptr) - 1) for part in parts
        )
        return (distances, ids) if return_distance else ids

    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: float | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
        *,
        exact: bool = True,
        mask: Any = None,
    ) -> Data:
        """Find the points within a distance, as a CSR matrix of shape (n_queries, n_samples_fit).

        X, ``radius``, ``sort_results``, ``exact`` and ``mask`` are as in :meth:`radius_neighbors`,
        and ``mode`` is as in :meth:`kneighbors_graph`.
        """
        check_choice(mode, "mode", _MODES)
        model = self._snapshot()
        return model._graph(*model._within(X, radius, exact, mask), mode)

    @property
    def effective_metric_(self) -> Any:
        """The metric in use, such as ``"euclidean"`` for ``"minkowski"`` with ``p=2``."""
        return self._fitted_index().rows.metric.function

    @property
    def effective_metric_params_(self) -> dict[str, Any]:
        """The arguments of the metric in use."""
        return dict(self._fitted_index().rows.metric.params)

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.metric, str) and self.metric == "nan_euclidean":
            tags.input_tags.allow_nan, tags.input_tags.sparse = True, False
        return tags

    def _parse_state(self, state: State) -> State:
        index = Index.from_state(read(state, "_index", dict), read_int(state, "n_features_in_", 1))
        read_int(state, "n_samples_fit_", index.rows.n_ids, index.rows.n_ids)
        read_float(state, "recall_", 0)
        read_choice(state, "algorithm_", ("lsh", "brute", "kd_tree"))
        return _fitted_attributes(index)


def _check_radius(radius: Any, metric: Metric) -> float:
    return check_real(
        radius, "radius", -np.inf if isinstance(metric, InnerProduct) else 0, ends="[]"
    )


def _is_fitted(name: str) -> bool:
    return name.endswith("_") or name == "_index"


def _fitted_attributes(index: Index) -> State:
    tuning, k = index.tuning, index.settings.n_neighbors
    return {
        "_index": index,
        "n_samples_fit_": index.rows.n_ids,
        "recall_": tuning.level(k).recall if tuning.levels else 1.0,
        "algorithm_": index.routes.name,
    }
