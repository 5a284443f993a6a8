"""Adds nodes and constants to the graph that skl2onnx is building.

A tensor goes by its name. Computed tensors have two axes or more, and rows of X along the first.
"""

import copy
import math
from typing import Any, TypeAlias

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from skl2onnx import get_latest_tested_opset_version

from .._utils.typing import Array, DType

# A tensor's name, or a constant: floats take the graph's type, and lists are shapes or axes.
Operand: TypeAlias = str | float | list[int] | Array

INT64 = np.dtype(np.int64)
# The first opset in which Softmax takes one axis, and ReduceSum takes its axes as an input.
LEAST_OPSET = 13
# The first opset in which ReduceMax takes its axes as an input.
_REDUCE_MAX_INPUT_OPSET = 18
# Protocol Buffers cannot write a larger message.
_MAX_BYTES = 2**31 - 1


def check_size(shape: tuple[int, ...], dtype: DType) -> None:
    """Call it before making a large constant."""
    if math.prod(shape) * dtype.itemsize > _MAX_BYTES:
        raise ValueError(
            f"The graph needs a dense array of shape {shape}, which is above ONNX's limit of "
            "2 GiB. Fit a smaller model, or one on random features with structure='hadamard'."
        )


def element_type(dtype: DType) -> int:
    return helper.np_dtype_to_tensor_dtype(dtype)


class Graph:
    """One estimator's part of the graph, which computes in the float type ``dtype``."""

    def __init__(self, scope: Any, container: Any, dtype: DType) -> None:
        self.scope, self.container, self.dtype = scope, container, dtype
        self.opset = container.target_opset or get_latest_tested_opset_version()
        if self.opset < LEAST_OPSET:
            raise ValueError(
                f"sklearn_triplespin's estimators need target_opset={LEAST_OPSET} or later; "
                f"got {self.opset}."
            )
        self._constants: dict[tuple[Any, ...], str] = {}

    def in_type(self, dtype: DType) -> "Graph":
        """The same graph, for a part that computes in another float type."""
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def unique(self, label: str) -> str:
        return str(self.scope.get_unique_variable_name(label))

    def __call__(
        self, operator: str, *operands: Operand, label: str = "", **attributes: Any
    ) -> str:
        """Add a node, and return its output. Errors at run time show ``label``."""
        output = self.unique(label or operator.lower())
        self._add(operator, operands, output, attributes)
        return output

    def write(self, x: str, output: str) -> None:
        """Give x the name that skl2onnx has chosen for an output."""
        self._add("Identity", (x,), output, {})

    def _add(
        self, operator: str, operands: tuple[Operand, ...], output: str, attributes: dict[str, Any]
    ) -> None:
        inputs = [self.tensor(operand) for operand in operands]
        name = self.scope.get_unique_operator_name(output)
        self.container.add_node(
            operator, inputs, [output], op_version=self.opset, name=name, **attributes
        )

    def tensor(self, operand: Operand) -> str:
        if isinstance(operand, str):
            return operand
        if isinstance(operand, list):
            return self.stored(np.array(operand, INT64))
        values = np.asarray(operand)
        if values.dtype.kind != "f":
            return self.stored(values)
        # ONNX Runtime would merge a scalar factor into a MatMul, and round it to float32.
        return self.stored(self._rounded(values.reshape(1, 1) if values.size == 1 else values))

    def _rounded(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            rounded = values.astype(self.dtype)
        if (np.isinf(rounded) & np.isfinite(values)).any():
            raise ValueError(
                "The model holds numbers that are too large for float32. Export it for float64 X."
            )
        return rounded

    def stored(self, values: Array) -> str:
        """A constant of exactly this type and shape. Equal ones are stored once."""
        check_size(values.shape, values.dtype)
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._constants:
            name = self._constants[key] = self.unique("constant")
            tensor = numpy_helper.from_array(values)
            self.container.add_initializer(name, tensor.data_type, values.shape, tensor)
        return self._constants[key]

    def strings(self, values: list[str]) -> str:
        name, encoded = self.unique("strings"), [value.encode() for value in values]
        self.container.add_initializer(name, TensorProto.STRING, [len(values)], encoded)
        return name

    def signs(self, negative: Array) -> str:
        """-1 where a boolean array is set, and else 1.

        The file holds a bit for each. A runtime folds the nodes that unpack them when it loads it.
        """
        packed = np.packbits(negative.ravel(), bitorder="little")
        key = "signs", self.dtype, negative.shape, packed.tobytes()
        if key not in self._constants:
            places = 1 << np.arange(8, dtype=np.int32)
            shifted = self("Div", self.cast(packed[:, None], places.dtype), places)
            bits = self("Mod", shifted, np.array(2, places.dtype))
            signs = self("Gather", np.array([1.0, -1.0]), bits)
            self._constants[key] = self.reshape(signs, *negative.shape)
        return self._constants[key]

    def left_product(self, matrix: Operand, x: str, n_axes: int) -> str:
        """A constant matrix times each matrix in x, which has so many axes.

        ONNX Runtime 1.23 cannot broadcast over an empty batch. So the matrix gets a first axis,
        which is empty when the batch is.
        """
        key = "stacked", self.tensor(matrix), n_axes
        if key not in self._constants:
            stacked = self("Unsqueeze", matrix, list(range(n_axes - 2)))
            length = self.columns(self("Shape", x), 0, 1)
            self._constants[key] = self("Slice", stacked, [0], length, [0])
        return self("MatMul", self._constants[key], x)

    def cast(self, x: Operand, dtype: DType) -> str:
        return self("Cast", x, to=element_type(dtype))

    def convert(self, x: str, source: "Graph") -> str:
        """x, from the float type of ``source`` to this one's."""
        return x if source.dtype == self.dtype else self.cast(x, self.dtype)

    def reshape(self, x: str, *shape: int) -> str:
        return self("Reshape", x, list(shape))

    def columns(self, x: str, start: int, stop: int) -> str:
        """A run along the last axis."""
        return self("Slice", x, [start], [stop], [-1])

    def pad(self, x: str, n_zeros: int) -> str:
        """Zeros after the last column of a matrix."""
        return self("Pad", x, [0, 0, 0, n_zeros]) if n_zeros else x

    def side_by_side(self, parts: list[str]) -> str:
        return parts[0] if len(parts) == 1 else self("Concat", *parts, axis=1)

    def total(self, parts: list[str]) -> str:
        return parts[0] if len(parts) == 1 else self("Sum", *parts)

    def scale(self, x: str, factors: Array | float) -> str:
        """x times a constant, which is stored as one number if all its entries are equal."""
        factors = np.asarray(factors, np.float64)
        if (factors == 1).all():
            return x
        return self("Mul", x, factors.flat[0] if (factors == factors.flat[0]).all() else factors)

    def row_sums(self, x: str) -> str:
        """Of a matrix, as a column."""
        return self("ReduceSum", x, [1])

    def row_maxima(self, x: str) -> str:
        if self.opset < _REDUCE_MAX_INPUT_OPSET:
            return self("ReduceMax", x, axes=[1])
        return self("ReduceMax", x, [1])
