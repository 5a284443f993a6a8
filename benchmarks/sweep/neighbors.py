"""The cells of the search for neighbours. Their reference is the recall that was asked for."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsTransformer

from sklearn_triplespin import CrossPolytopeNeighbors

from .cell import Cell, Scores
from .tables import Split, dense

# The queries that are timed, and the first of them, which are scored.
_QUERIES, _SCORED_QUERIES = 2000, 500
# A distance within these shares and amounts of the last true neighbour's is tied with it.
_TIE = {"rtol": 1e-6, "atol": 1e-12}
# A distance that is reported so closely is right.
_CLOSE = {"rtol": 1e-3, "atol": 1e-6}


class NeighborsCell(Cell):
    family = "neighbors"

    def ours(self, split: Split) -> Any:
        return CrossPolytopeNeighbors(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        model = self.ours(split)
        return KNeighborsTransformer(n_neighbors=model.n_neighbors, metric=model.metric)

    def use(self, model: Any, split: Split) -> Any:
        return model.fit(split.X).kneighbors(split.X_test[:_QUERIES])

    def scores(self, output: Any, split: Split) -> Scores:
        """Against distances from differences, since the peer's products cancel in raw units."""
        reported, ids = (array[:_SCORED_QUERIES] for array in output)
        queries, k = dense(split.X_test[:_SCORED_QUERIES]), ids.shape[1]
        distances = cdist(queries, dense(split.X), self.ours(split).metric)
        last = np.partition(distances, k - 1, axis=1)[:, [k - 1]]
        found = np.take_along_axis(distances, ids, axis=1)
        is_near = (found <= last) | np.isclose(found, last, **_TIE)
        n_near = sum(len(set(row[near])) for row, near in zip(ids, is_near, strict=True))
        is_right = np.isclose(reported, found, **_CLOSE)
        return {"recall": n_near / ids.size, "distance": is_right.mean()}

    def reference(self, split: Split) -> Scores:
        model = self.ours(split)
        approximate = model.metric in ("cosine", "euclidean") and model.algorithm in ("auto", "lsh")
        return {"recall": model.target_recall if approximate else 1.0, "distance": 1.0}
