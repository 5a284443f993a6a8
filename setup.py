"""Builds the native routines, by way of build_tools. All metadata is in pyproject.toml."""

from setuptools import setup

from build_tools.extension import BuildKernels, kernels_extension, wheel_options

setup(
    ext_modules=[kernels_extension()],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": wheel_options()},
)
