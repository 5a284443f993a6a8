"""skl2onnx's input variables as one float matrix. A data frame gives a variable for each column."""

from typing import Any

from onnx import TensorProto
from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, TensorType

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


def float_type(variables: list[Any]) -> DType:
    """To compute in. float32 would round integers above 2^24, such as timestamps and keys."""
    return FLOAT64 if any(_element_type(v) in _WIDE for v in variables) else FLOAT32


def float_tensor(variables: list[Any]) -> Any:
    """The class of a float output. Integers give float32, as elsewhere in skl2onnx."""
    double = any(isinstance(v.type, DoubleTensorType) for v in variables)
    return DoubleTensorType if double else FloatTensorType


def _declared_width(variables: list[Any]) -> int | None:
    widths = [variable.get_second_dimension() for variable in variables]
    return sum(widths) if all(isinstance(width, int) for width in widths) else None


def check_inputs(variables: list[Any], name: str, n_features: int) -> None:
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


def read_inputs(graph: Graph, variables: list[Any], model: Any, n_features: int) -> str:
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
