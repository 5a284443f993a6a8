"""Exported features in ONNX Runtime."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._structured import STRUCTURES
from sklearn_triplespin._utils.typing import Array

from .measure import best_times
from .results import table

BATCH = 256
# Features, output columns, structure and float type.
CASES = [
    *((784, 4096, structure, np.float32) for structure in STRUCTURES[:-1]),
    (784, 4096, "hadamard", np.float64),
    *((d, 4096, "hadamard", np.float32) for d in (16, 128, 256)),
    (4096, 8192, "hadamard", np.float32),
]


def dense_graph(X: Array, width: int) -> bytes:
    """What RBFSampler computes: a product, a phase and a cosine for each column, and a factor."""
    from onnx import helper, numpy_helper

    rng, d = np.random.default_rng(0), X.shape[1]
    constants = {
        "weights": rng.normal(0, (2 / d) ** 0.5, (d, width)),
        "phases": rng.uniform(0, 2 * np.pi, width),
        "amplitude": np.array((2 / width) ** 0.5),
    }
    nodes = [
        helper.make_node("Gemm", ["X", "weights", "phases"], ["angles"]),
        helper.make_node("Cos", ["angles"], ["waves"]),
        helper.make_node("Mul", ["waves", "amplitude"], ["Z"]),
    ]
    kind = helper.np_dtype_to_tensor_dtype(X.dtype)
    graph = helper.make_graph(
        nodes,
        "dense",
        [helper.make_tensor_value_info("X", kind, [None, d])],
        [helper.make_tensor_value_info("Z", kind, [None, width])],
        [numpy_helper.from_array(value.astype(X.dtype), name) for name, value in constants.items()],
    )
    opsets = [helper.make_opsetid("", 13)]
    return helper.make_model_gen_version(graph, opset_imports=opsets).SerializeToString()


def structured_graph(X: Array, width: int, structure: str) -> bytes:
    from skl2onnx import to_onnx

    import sklearn_triplespin.onnx  # noqa: F401

    features = TripleSpinRandomFeatures(
        gamma="auto", n_components=width, structure=structure, random_state=0
    )
    return to_onnx(features.fit(X), X[:1]).SerializeToString()


def one_thread_session(graph: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])


def bench_onnx(data: Path | None) -> None:
    """Exported RBF features against a dense graph of the same width and float type, in ONNX
    Runtime on one thread: how many times smaller, and how many times as quick on 1 and 256 rows."""
    if not all(map(find_spec, ("skl2onnx", "onnxruntime"))):
        print("skipped: it needs skl2onnx and onnxruntime")
        return
    write = table("onnx", "KiB", "smaller by", "speed-up on 1 row", f"speed-up on {BATCH} rows")
    for d, width, structure, dtype in CASES:
        X = np.random.default_rng(0).standard_normal((BATCH, d), dtype)
        ours, dense = structured_graph(X, width, structure), dense_graph(X, width)
        sessions = [one_thread_session(graph) for graph in (ours, dense)]
        one, batch = (
            best_times(*(partial(session.run, None, {"X": rows}) for session in sessions))
            for rows in (X[:1], X)
        )
        sizes = len(ours) / 1024, len(dense) / len(ours)
        speeds = one[1] / one[0], batch[1] / batch[0]
        write(f"{d} -> {width}, {structure}, {X.dtype}", *sizes, *speeds)
