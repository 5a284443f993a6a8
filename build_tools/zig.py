"""Compiles and links the routines with the Clang that the package ziglang holds."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

from . import kernels
from .targets import Target

# One release, because Zig changes its options, and the oldest systems that it serves.
REQUIREMENT = "ziglang==0.17.1"
# The oldest systems that it serves as a host. Its macOS wheels are tagged 13, but the programs in
# them declare 15. The Linux targets need this glibc, and so does its wheel for aarch64.
_OLDEST_MACOS, _OLDEST_GLIBC = (15,), (2, 17)
# Zig would otherwise use this machine's instructions, and trap on undefined behaviour.
_FLAGS = ["-mcpu=baseline", "-fno-sanitize=all", "-DNDEBUG", "-fvisibility-inlines-hidden"]
_MACOS_ALLOCATION = "build_tools/macos_allocation.cpp"


def _macos_release() -> str:
    release = platform.mac_ver()[0]
    if release != "10.16":
        return release
    # That is what every later macOS tells a Python from an old SDK, unless it starts like this.
    command = [sys.executable, "-c", "import platform; print(platform.mac_ver()[0])"]
    environment = os.environ | {"SYSTEM_VERSION_COMPAT": "0"}
    return subprocess.run(command, env=environment, capture_output=True, text=True).stdout


def _numbers(release: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", release))


def serves(host: Target) -> bool:
    """Whether it can be installed and run here. pip gives up on a requirement with no wheel."""
    if host.system == "macos":
        return _numbers(_macos_release()) >= _OLDEST_MACOS
    if host.system == "linux":
        return _numbers(platform.libc_ver()[1]) >= _OLDEST_GLIBC
    return True


def _zig(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "ziglang", *arguments], check=True)


def cxx(target: Target, *arguments: str | Path) -> None:
    _zig("c++", "-target", target.triple, *kernels.FLAGS, *_FLAGS, *arguments)


def work_folder(target: Target) -> Path:
    """The same on every run, because Zig's cache knows a compilation by its paths."""
    return Path("build/zig", target.name)


def _copy_headers(folder: Path) -> Path:
    """Python.h looks for pyconfig.h beside itself, so ours has to lie in a copy."""
    include = folder / "include"
    shutil.rmtree(include, ignore_errors=True)
    shutil.copytree(kernels.PYTHON_HEADERS, include, copy_function=shutil.copyfile)
    shutil.copyfile(Path(__file__).with_name("include") / "pyconfig.h", include / "pyconfig.h")
    return include


def compile_objects(target: Target, sources: list[str]) -> list[Path]:
    folder = work_folder(target)
    flags = [f"-DPy_LIMITED_API={kernels.LIMITED_API}", f"-I{_copy_headers(folder)}", "-fPIC"]
    objects = [folder / f"{Path(source).stem}.o" for source in sources]
    for source, output in zip(sources, objects, strict=True):
        cxx(target, *flags, "-c", source, "-o", output)
    return objects


def _import_library(objects: list[Path], folder: Path) -> Path:
    """For python3.dll, which forwards the stable ABI to whichever Python is running."""
    imported = re.findall(rb"__imp_(_?Py\w+)\0", b"".join(map(Path.read_bytes, objects)))
    definition, library = folder / "python3.def", folder / "python3.lib"
    definition.write_bytes(b"\n".join([b"LIBRARY python3.dll", b"EXPORTS", *sorted(set(imported))]))
    _zig("dlltool", "-m", "i386:x86-64", "-d", definition, "-l", library)
    return library


def _link_arguments(target: Target, objects: list[Path], folder: Path) -> list[str | Path]:
    """They find Python's functions, and hide our C++ runtime from other extensions."""
    if target.system == "windows":
        return [_import_library(objects, folder)]
    if target.system == "macos":
        return [_MACOS_ALLOCATION, "-Wl,-undefined,dynamic_lookup", "-Wl,-dead_strip"]
    exports = folder / "exports.txt"
    exports.write_text(f"{{ global: {kernels.ENTRY_POINT}; local: *; }};\n", "ascii")
    return [f"-Wl,--version-script={exports}", "-Wl,--gc-sections"]


def build_extension(target: Target, output: Path) -> None:
    objects, folder = compile_objects(target, kernels.files("*.cpp")), work_folder(target)
    # The linker leaves other files beside its output, which must not reach the wheel.
    linked = folder / output.name
    cxx(target, "-shared", "-s", *objects, *_link_arguments(target, objects, folder), "-o", linked)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.unlink(missing_ok=True)  # a running process may have mapped it
    shutil.copy(linked, output)
