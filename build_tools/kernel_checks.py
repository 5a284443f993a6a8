"""Builds the C++ checks as Zig builds a wheel: python -m build_tools.kernel_checks TARGET

Prints the path of the program.
"""

import argparse

from . import kernels, zig
from .targets import TARGETS

_CHECKS = "tests/_backend/check_kernels.cpp"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m build_tools.kernel_checks")
    parser.add_argument("target", choices=TARGETS)
    target = TARGETS[parser.parse_args().target]
    objects = zig.compile_objects(target, kernels.files("isa_*.cpp"))
    program = zig.work_folder(target) / "check_kernels.exe"
    zig.cxx(target, "-s", "-fPIC", f"-I{kernels.SOURCE_FOLDER}", _CHECKS, *objects, "-o", program)
    print(program)


if __name__ == "__main__":
    main()
