"""Imports point one way, and use only public names of other packages."""

import ast
import functools
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_triplespin
from tests.processes import run_python

ROOT = Path(sklearn_triplespin.__file__).parent
# A module may import from its own layer, or from one above it in this list.
LAYERS = [
    {"_utils"},
    {"_backend"},
    {"_structured"},
    {"_factorized", "_text", "_sensing"},
    {"_data"},
    {"_linalg"},
    {"_optimize"},
    {"_kernels"},
    {"_features"},
    {"_glm"},
    {"_hashing", "_quantize"},
    {"_neighbors"},
    {"_kernel_machines"},
    {"_gaussian_process"},
    {"_dask", "_onnx"},
]
PRIVATE_ATTRIBUTES = {
    "_validate_params",
    "_validate_data",
    "_get_param_names",
    "_sklearn_output_config",
}


@functools.cache
def modules():
    found = []
    for path in sorted(ROOT.rglob("*.py")):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        module, package = ".".join(parts).removesuffix(".__init__"), ".".join(parts[:-1])
        found.append((module, package, ast.parse(path.read_text("utf-8"))))
    return found


@functools.cache
def imports():
    """Pairs of a module and a dotted name that it imports."""
    pairs = []
    for module, package, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                pairs += ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                pairs += ((module, f"{source}.{alias.name}") for alias in node.names)
    return pairs


def layer(name):
    part = f"{name}.".split(".")[1]
    found = [i for i, members in enumerate(LAYERS) if part in members]
    assert found or not part.startswith("_"), f"{part} needs a layer"
    return found[0] if found else len(LAYERS)


def test_imports_point_one_way():
    graph = {module: set() for module, _, _ in modules()}
    for module, name in imports():
        if name.startswith("sklearn_triplespin.") and not name.endswith("__version__"):
            assert layer(name) <= layer(module), (module, name)
            graph[module].add(name if name in graph else name.rpartition(".")[0])
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_algorithms_know_nothing_of_estimators_or_dask():
    for module, name in imports():
        assert not (
            name.startswith("sklearn.base")
            and layer(module) < len(LAYERS)
            and "._utils" not in module
        ), (module, name)
        assert not name.startswith(("dask", "distributed")) or "._dask" in module, (module, name)


def test_only_the_edges_take_an_estimator():
    edges = "._utils.", "._onnx.", "._data.scoring", "._dask.lazy", "._dask.chunks"
    for module, _, tree in modules():
        if layer(module) < len(LAYERS) and not any(edge in module for edge in edges):
            untyped = {
                node.arg
                for node in ast.walk(tree)
                if isinstance(node, ast.arg) and getattr(node.annotation, "id", None) == "Any"
            }
            assert not untyped & {"estimator", "model"}, module


def test_no_class_name_is_defined_twice():
    names = Counter(
        node.name.lstrip("_")
        for _, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_private_module_registers_anything_by_being_imported():
    for module, _, tree in modules():
        statements = [node.value for node in tree.body if isinstance(node, ast.Expr)]
        loops = [node for node in tree.body if isinstance(node, ast.For)]
        calls = [value for value in statements if isinstance(value, ast.Call)]
        assert not (loops or calls) or layer(module) == len(LAYERS), module


def test_the_architecture_page_names_only_files_that_exist():
    page = (Path(__file__).parents[1] / "doc" / "architecture.rst").read_text("utf-8")
    files = [path.as_posix() for root in (ROOT, Path(__file__).parent) for path in root.rglob("*")]
    for name in re.findall(r"``([\w/]+\.(?:py|pyi|hpp))``", page):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_no_private_module_lies_among_the_public_ones():
    assert [path.name for path in ROOT.glob("_*.py")] == ["__init__.py"]


def test_only_the_back_end_knows_which_one_runs():
    for module, name in imports():
        if "._backend" not in module:
            assert not name.endswith(("._kernels", "NativeBackend")), module
    for module, _, tree in modules():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert "._backend" in module or not used & {"routines", "isa"}, module


def test_compiler_vector_types_appear_in_one_header():
    for path in (ROOT / "_backend" / "src").glob("*pp"):
        found = re.findall(r"vector_size|__builtin_(?:shuffle|convertvector)", path.read_text())
        assert bool(found) == (path.name == "simd.hpp"), path.name


def test_a_class_imports_only_what_it_needs():
    code = """
import sys
import sklearn_triplespin
print("sklearn" in sys.modules)
from sklearn_triplespin import TripleSpinRandomFeatures
print("sklearn_triplespin._glm" in sys.modules)
print(TripleSpinRandomFeatures(kernel="angular").fit_transform([[1.0]]).size)
"""
    assert run_python(code).split() == ["False", "False", "100"]


def test_every_public_name_resolves():
    assert set(sklearn_triplespin.__all__) <= set(dir(sklearn_triplespin))
    for name in {*sklearn_triplespin.__all__, "hashing"} - {"__version__"}:
        assert getattr(sklearn_triplespin, name).__name__.endswith(name)
    with pytest.raises(AttributeError, match="no attribute 'RBFSampler'"):
        _ = sklearn_triplespin.RBFSampler


def test_only_public_names_of_other_packages():
    for module, name in imports():
        assert name.startswith("sklearn_triplespin") or "._" not in name, (module, name)
    for module, _, tree in modules():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert not used & PRIVATE_ATTRIBUTES, module
