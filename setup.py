"""Builds the native kernels. All metadata is in pyproject.toml."""

import os
import sysconfig
from glob import glob

from setuptools import Extension, setup

NATIVE = "sklearn_triplespin/_backend/src"
# Free-threaded Python has no limited API.
ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    ext_modules=[
        Extension(
            "sklearn_triplespin._backend._kernels",
            sources=sorted(glob(f"{NATIVE}/*.cpp")),
            depends=sorted(glob(f"{NATIVE}/*.hpp")),
            language="c++",
            extra_compile_args=[
                "-std=c++17",
                "-O2",
                "-g0",
                "-ffp-contract=fast",
                "-fvisibility=hidden",
            ],
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if ABI3 else [],
            py_limited_api=ABI3,
            # Without a compiler the package falls back on its portable path.
            optional=os.environ.get("TRIPLESPIN_REQUIRE_NATIVE") != "1",
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {},
)
