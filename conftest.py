"""Leaves out the doctests that need the optional ONNX packages, where those are absent."""

from importlib.util import find_spec

collect_ignore = []
if not all(map(find_spec, ("onnx", "skl2onnx", "onnxruntime"))):
    collect_ignore += ["sklearn_triplespin/onnx.py", "sklearn_triplespin/_onnx", "doc/onnx.rst"]
