"""What an extension may import and export, if it is to load on every system of its target."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from . import kernels
from .targets import Target

# Stands for the library of a symbol that is to be looked up in the whole process.
ANYWHERE = ""
_PYTHON_DLL = "python3.dll"
# Zig's linker for macOS always exports these two names for the start of the file.
_MACH_O_HEADER = {"__dso_handle", "_mh_dylib_header"}
_SYSTEM_LIBRARIES = {
    "linux": r"lib(c|m|dl|pthread)\.so\.\d|ld-linux-[\w-]+\.so\.\d",
    "macos": r"/usr/lib/libSystem\.B\.dylib",
    "windows": r"python3\.dll|kernel32\.dll|ntdll\.dll|api-ms-win-crt-[\w-]+\.dll",
}


@dataclass(frozen=True)
class Binary:
    target: str
    exports: frozenset[str]
    imports: dict[str, str]  # each symbol's library; in ELF, its version
    libraries: frozenset[str]
    oldest_macos: tuple[int, ...] = ()
    signed: bool = False


def _version(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


def _import_faults(binary: Binary, target: Target, stable_abi: Collection[str]) -> Iterator[str]:
    python = _PYTHON_DLL if target.system == "windows" else ANYWHERE
    for symbol, source in binary.imports.items():
        if symbol.startswith(("Py", "_Py")):
            if symbol not in stable_abi:
                yield f"imports {symbol}, which is not in the stable ABI of {kernels.PYTHON_TAG}"
            if source != python:
                yield f"imports {symbol} from {source}"
        elif source == ANYWHERE:
            # The linker lets these pass, as it must Python's. They would fail on loading.
            yield f"imports {symbol}, which no library is known to have"
        elif source.startswith("GLIBC_") and _version(source) > _version(target.release):
            yield f"imports {symbol}, which needs {source}"


def _macos_faults(binary: Binary, target: Target) -> Iterator[str]:
    if binary.oldest_macos > _version(target.release):
        yield f"needs macOS {'.'.join(map(str, binary.oldest_macos))}"
    if target.architecture == "aarch64" and not binary.signed:
        yield "has no code signature"


def faults(binary: Binary, target: Target, stable_abi: Collection[str]) -> Iterator[str]:
    if binary.target != target.name:
        yield f"is built for {binary.target}"
    if kernels.ENTRY_POINT not in binary.exports:
        yield f"does not export {kernels.ENTRY_POINT}"
    for symbol in sorted(binary.exports - {kernels.ENTRY_POINT} - _MACH_O_HEADER):
        yield f"exports {symbol}"
    for library in sorted(binary.libraries):
        if not re.fullmatch(_SYSTEM_LIBRARIES[target.system], library, re.IGNORECASE):
            yield f"needs the library {library}"
    yield from _import_faults(binary, target, stable_abi)
    if target.system == "macos":
        yield from _macos_faults(binary, target)
