"""The extension as setuptools sees it, and the command that builds it."""

import importlib.util
import os
import subprocess
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

from . import kernels, zig
from .choice import zig_target
from .notices import write_notices
from .targets import Target, requested_target


def kernels_extension() -> Extension:
    return Extension(
        kernels.MODULE,
        sources=kernels.files("*.cpp"),
        depends=kernels.files("*.hpp"),
        language="c++",
        extra_compile_args=kernels.FLAGS,
        define_macros=[("Py_LIMITED_API", kernels.LIMITED_API)] if kernels.ABI3 else [],
        py_limited_api=kernels.ABI3,
        # If no compiler succeeds, the package falls back on its portable path.
        optional=os.environ.get("TRIPLESPIN_REQUIRE_NATIVE") != "1" and not requested_target(),
    )


def wheel_options() -> dict[str, str]:
    options = {"py_limited_api": kernels.PYTHON_TAG} if kernels.ABI3 else {}
    target = requested_target()
    return options | ({"plat_name": target.wheel_tag} if target else {})


class BuildKernels(build_ext):
    """Builds with the system's compiler if that is usable, and otherwise with Zig."""

    def get_ext_filename(self, fullname: str) -> str:
        if target := requested_target():
            return os.path.join(*fullname.split(".")) + target.suffix
        return super().get_ext_filename(fullname)

    def build_extension(self, ext: Extension) -> None:
        if target := zig_target():
            self._build_with_zig(ext, target)
        else:
            super().build_extension(ext)

    def _build_with_zig(self, ext: Extension, target: Target) -> None:
        # setuptools forgives an optional extension a CompileError, but not just any error.
        if not importlib.util.find_spec("ziglang"):
            raise CompileError(f"The kernels need GCC, Clang or the package {zig.REQUIREMENT}.")
        output = Path(self.get_ext_fullpath(ext.name))
        try:
            zig.build_extension(target, output)
        except (subprocess.CalledProcessError, OSError) as error:
            raise CompileError(str(error)) from error
        write_notices(target, output.parent)
