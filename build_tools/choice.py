"""Whether the system's compiler builds the routines, or Zig."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

from . import kernels, zig
from .targets import Target, host_target, requested_target

# Microsoft's compiler fails on the vector type, and a C compiler alone on the header.
_PROBE = """
#include <optional>
typedef float Vec __attribute__((vector_size(16)));
extern "C" float PyInit_probe(Vec v) { return std::optional<float>((v + v)[0]).value(); }
"""
_BUILD_PROBE = f"""
from setuptools import Extension, setup
setup(ext_modules=[Extension("probe", ["probe.cpp"], extra_compile_args={kernels.FLAGS})])
"""


def has_usable_compiler() -> bool:
    """Whether setuptools can compile and link C++ like ours, given CC, CXX and the like."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "probe.cpp").write_text(_PROBE, "ascii")
        command = [sys.executable, "-c", _BUILD_PROBE, "build_ext"]
        return subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode == 0


@functools.cache
def zig_target() -> Target | None:
    """What Zig has to build for, or None if it is not needed or cannot help."""
    if target := requested_target():
        return target
    host = host_target()
    if host is None or not zig.serves(host):
        return None
    can_help = kernels.ABI3 and (kernels.PYTHON_HEADERS / "Python.h").exists()
    return host if can_help and not has_usable_compiler() else None
