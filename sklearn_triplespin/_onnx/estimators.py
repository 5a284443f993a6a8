"""The converters of the transformers and the regressors, which read their fitted state."""

from typing import Any

import scipy.sparse as sp
from skl2onnx.common.data_types import Int64TensorType, UInt8TensorType

from .._gaussian_process.process import Process
from .._utils.arrays import FLOAT64, dense_rows
from .converters import Converter
from .features import features
from .functions import image
from .graph import Graph, check_size
from .hashing import one_hot, polytope_keys, sign_codes
from .machines import scores
from .structured import project

# One dense row of so many float32 columns takes 64 MiB.
_MAX_ONE_HOT_COLUMNS = 2**24


class _FloatConverter(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [floats([n_rows, int(model.n_components_)])]


class RandomFeaturesConverter(_FloatConverter):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [features(graph, x, model._terms)]


class ProjectionConverter(_FloatConverter):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        matrix = model._matrix.matrix
        return [project(graph, x, matrix, matrix.n_rows**-0.5)]


class FactorizedConverter(_FloatConverter):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        factors = model._factors
        if factors.projectors is None:  # its entries are independent, with no structure to keep
            check_size((max(factors.depth, factors.shape[0]), factors.shape[1]), graph.dtype)
            identity = sp.eye_array(factors.shape[1], format="csr")
            return [graph("MatMul", x, factors.forward(identity, 1))]
        matrix, mixing = factors.projectors.matrix, factors.mixing
        if mixing is None:
            return [project(graph, x, matrix, factors.depth**-0.5)]
        check_size(mixing.shape, graph.dtype)
        mixing = dense_rows(mixing, 0, mixing.shape[0], FLOAT64)
        return [graph("MatMul", project(graph, x, matrix), mixing.T)]


class CrossPolytopeConverter(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        if model._encode == "ordinal":
            return [Int64TensorType([n_rows, model._n_tables])]
        if (width := model._n_tables * model.n_keys_) > _MAX_ONE_HOT_COLUMNS:
            raise ValueError(
                f"ONNX outputs are dense, and {width} one-hot columns are above the limit of "
                f"{_MAX_ONE_HOT_COLUMNS}. Lower n_hashes or polytope_dim, or use encode='ordinal'."
            )
        return [floats([n_rows, width])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        keys = polytope_keys(graph, x, model._rotation, model._n_hashes, model.polytope_dim_)
        if model._encode == "ordinal":
            return [keys]
        return [one_hot(graph, keys, model._n_tables, model.n_keys_)]


class HyperplaneConverter(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [UInt8TensorType([n_rows, -(-model.n_bits_ // 8)])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [sign_codes(graph, x, model._rotation)]


class KernelRidgeConverter(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [floats([n_rows, len(model._units)])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [scores(graph, x, model._model, model._units, model.intercept_)]


class GaussianProcessConverter(Converter):
    """Of the mean, which is a kernel machine on the mapped rows."""

    def _process(self, model: Any) -> Process:
        process: Process = model._process
        if process.local_share:
            raise ValueError(
                f"This {type(model).__name__} cannot be exported to ONNX, as it "
                f"{process.describe()}, and their search has no form in standard operators. "
                "Fit it with n_neighbors=None."
            )
        return process

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [floats([n_rows, len(self._process(model).units.scales)])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        process, double = self._process(model), graph.in_type(FLOAT64)
        assert process.model is not None
        x, (origins, scales) = double.convert(x, graph), process.units
        for row_map in process.prior.maps:
            x = image(double, x, row_map)
        return [graph.convert(scores(double, x, process.model, scales, origins), double)]
