"""How metadata reaches the splitter and the scorer of a cross-validated estimator."""

from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._utils.typing import State


class RoutesToFolds:
    cv: Any
    scoring: Any

    def _route(self, method: str, sample_weight: Any, params: State) -> tuple[State, State]:
        """The keywords for the splitter, and those for the scorer."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {sorted(params)} to {method} is only supported if "
                    "enable_metadata_routing=True. Set that with sklearn.set_config."
                )
            return {}, weights
        routed = process_routing(self, method, **weights, **params)
        for_scorer = dict(routed["scorer"]["score"]) if callable(self.scoring) else weights
        return dict(routed["splitter"].get("split", {})), for_scorer

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches the splitter and the scorer.

        A scorer that is given by its name always gets ``sample_weight``.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        if callable(self.scoring):
            calls = MethodMapping().add(caller="fit", callee="score")
            router.add(
                scorer=self.scoring, method_mapping=calls.add(caller="score", callee="score")
            )
        return router
