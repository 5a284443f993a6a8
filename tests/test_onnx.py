"""The ONNX packages are optional. The converters' tests are in tests/_onnx."""

from tests.processes import run_python


def test_only_the_onnx_module_needs_the_extra():
    code = """
import sys
sys.modules["onnx"] = sys.modules["skl2onnx"] = None  # importing either now fails
from sklearn_triplespin import *
try:
    import sklearn_triplespin.onnx
except ImportError as error:
    print(error)
"""
    assert "pip install 'sklearn-triplespin[onnx]'" in run_python(code)
