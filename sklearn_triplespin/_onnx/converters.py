"""What skl2onnx asks of a converter: its outputs, their types, and the nodes that compute them."""

from typing import Any, ClassVar

from skl2onnx import get_model_alias, update_registered_converter
from skl2onnx.common.data_types import FloatTensorType
from sklearn.utils.validation import check_is_fitted

from .._utils.arrays import FLOAT32
from .graph import Graph
from .inputs import check_inputs, float_tensor, float_type, read_inputs


class Converter:
    """A subclass defines ``types`` and ``outputs``. skl2onnx prescribes the other signatures."""

    # The values that each of skl2onnx's options may take.
    options: ClassVar[dict[str, list[Any]] | None] = None

    def n_features(self, model: Any) -> int:
        return int(model.n_features_in_)

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        """Of the outputs. ``floats`` is the class of a tensor of the input's float type."""
        raise NotImplementedError

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        raise NotImplementedError

    def names(self, scope: Any, model: Any) -> list[str]:
        """Of the outputs, as skl2onnx names those of scikit-learn's estimators."""
        return ["variable"]

    def parse(self, scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
        """Declare the outputs with their types, from which later steps take their own."""
        check_is_fitted(model)
        operator = scope.declare_local_operator(get_model_alias(type(model)), model)
        operator.inputs = inputs
        types = self.types(scope, model, float_tensor(inputs), None)
        for name, kind in zip(self.names(scope, model), types, strict=False):
            operator.outputs.append(scope.declare_local_variable(name, kind))
        return operator.outputs

    def calculate_shapes(self, operator: Any) -> None:
        model, inputs = operator.raw_operator, list(operator.inputs)
        check_is_fitted(model)
        check_inputs(inputs, type(model).__name__, self.n_features(model))
        n_rows = inputs[0].get_first_dimension()
        types = self.types(operator.scope_inst, model, float_tensor(inputs), n_rows)
        for variable, kind in zip(operator.outputs, types, strict=False):
            variable.set_type(kind)

    def convert(self, scope: Any, operator: Any, container: Any) -> None:
        model, inputs = operator.raw_operator, list(operator.inputs)
        graph = Graph(scope, container, float_type(inputs))
        results = self.outputs(
            graph, read_inputs(graph, inputs, model, self.n_features(model)), model
        )
        for result, variable in zip(results, operator.outputs, strict=False):
            if isinstance(variable.type, FloatTensorType):
                result = graph.in_type(FLOAT32).convert(result, graph)
            graph.write(result, variable.full_name)

    def parser(self) -> Any:
        """None leaves the outputs to skl2onnx."""
        return self.parse

    def register(self, estimator: type) -> None:
        update_registered_converter(
            estimator,
            f"TripleSpin{estimator.__name__.removeprefix('TripleSpin')}",
            self.calculate_shapes,
            self.convert,
            parser=self.parser(),
            options=self.options,
        )


class Refusal(Converter):
    """For an estimator that cannot be exported."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def _error(self, model: Any) -> TypeError:
        return TypeError(f"{type(model).__name__} cannot be exported to ONNX. {self.reason}")

    def parse(self, scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
        raise self._error(model)

    def calculate_shapes(self, operator: Any) -> None:
        raise self._error(operator.raw_operator)
