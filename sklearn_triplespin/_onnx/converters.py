"""What skl2onnx asks of a converter: its outputs, their types, and the nodes that compute them.

Its input variables become one float matrix. A data frame gives a variable for each column.
"""

from typing import Any, ClassVar

from onnx import TensorProto
from skl2onnx import get_model_alias, update_registered_converter
from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, TensorType
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.typing import DType
from .graph import Graph, element_type

_NOT_REAL = (TensorProto.STRING, TensorProto.COMPLEX64, TensorProto.COMPLEX128)
_WIDE = (
    TensorProto.DOUBLE,
    TensorProto.INT32,
    TensorProto.INT64,
    TensorProto.UINT32,
    TensorProto.UINT64,
)


def _element_type(variable: Any) -> int:
    return int(variable.type.to_onnx_type().tensor_type.elem_type)


def _float_type(variables: list[Any]) -> DType:
    """To compute in. float32 would round integers above 2^24, such as timestamps and keys."""
    return FLOAT64 if any(_element_type(v) in _WIDE for v in variables) else FLOAT32


def _float_tensor(variables: list[Any]) -> Any:
    """The class of a float output. Integers give float32, as elsewhere in skl2onnx."""
    double = any(isinstance(v.type, DoubleTensorType) for v in variables)
    return DoubleTensorType if double else FloatTensorType


def _declared_width(variables: list[Any]) -> int | None:
    widths = [variable.get_second_dimension() for variable in variables]
    return sum(widths) if all(isinstance(width, int) for width in widths) else None


def _require_fitted(model: Any) -> None:
    """The tags of a Gaussian process say that it needs no fit. Others may be filled by hand."""
    if get_tags(model).requires_fit:
        check_is_fitted(model)
    elif not hasattr(model, "format_version_"):
        raise NotFittedError(f"This {type(model).__name__} is not fitted yet. Call fit first.")


def _check_inputs(variables: list[Any], name: str, n_features: int) -> None:
    for variable in variables:
        if not isinstance(variable.type, TensorType) or _element_type(variable) in _NOT_REAL:
            raise TypeError(
                f"{name} takes real numbers, but its input {variable.raw_name!r} is a "
                f"{variable.type!r}. Encode it first, or declare a FloatTensorType."
            )
        if variable.type.shape and len(variable.type.shape) != 2:
            raise ValueError(
                f"{name} takes a matrix, but its input {variable.raw_name!r} has the shape "
                f"{variable.type.shape}. Declare the shape [None, {n_features}]."
            )
    if (width := _declared_width(variables)) not in (None, n_features):
        raise ValueError(
            f"The graph's input has {width} features, but {name} is expecting {n_features}. "
            "Export it with rows like those that it was fitted on."
        )


def _in_fitted_order(variables: list[Any], model: Any) -> list[Any]:
    """Variables that are named after the fitted columns go by their names."""
    names, named = list(getattr(model, "feature_names_in_", ())), {v.raw_name: v for v in variables}
    if len(names) != len(variables):
        return variables
    if set(names) == set(named):
        return [named[name] for name in names]
    given = [variable.raw_name for variable in variables]
    if any(name != fitted and name in names for name, fitted in zip(given, names, strict=True)):
        raise ValueError(
            f"{type(model).__name__} was fitted on the columns {names}, but the graph's inputs "
            f"are {given}. Export it with the fitted columns."
        )
    return variables


def _read_inputs(graph: Graph, variables: list[Any], model: Any, n_features: int) -> str:
    x = graph.side_by_side(
        [
            variable.full_name
            if _element_type(variable) == element_type(graph.dtype)
            else graph.cast(variable.full_name, graph.dtype)
            for variable in _in_fitted_order(variables, model)
        ]
    )
    if _declared_width(variables) is None:  # a wrong width must fail, and not become more rows
        return graph("Reshape", x, [0, n_features], label=f"X_needs_{n_features}_features")
    return x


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
        _require_fitted(model)
        operator = scope.declare_local_operator(get_model_alias(type(model)), model)
        operator.inputs = inputs
        types = self.types(scope, model, _float_tensor(inputs), None)
        for name, kind in zip(self.names(scope, model), types, strict=False):
            operator.outputs.append(scope.declare_local_variable(name, kind))
        return operator.outputs

    def calculate_shapes(self, operator: Any) -> None:
        model, inputs = operator.raw_operator, list(operator.inputs)
        _require_fitted(model)
        _check_inputs(inputs, type(model).__name__, self.n_features(model))
        n_rows = inputs[0].get_first_dimension()
        types = self.types(operator.scope_inst, model, _float_tensor(inputs), n_rows)
        for variable, kind in zip(operator.outputs, types, strict=False):
            variable.set_type(kind)

    def convert(self, scope: Any, operator: Any, container: Any) -> None:
        model, inputs = operator.raw_operator, list(operator.inputs)
        graph = Graph(scope, container, _float_type(inputs))
        results = self.outputs(
            graph, _read_inputs(graph, inputs, model, self.n_features(model)), model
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
