"""Fitted models as graphs of standard ONNX operators. Only ``onnx.py`` imports this package."""
