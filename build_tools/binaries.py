"""Reads the symbols of an extension, in the format of any system."""

from pathlib import Path

import lief

from .symbols import ANYWHERE, Binary

lief.logging.disable()  # it complains of sound Mach-O files

_ARCHITECTURES = {"X86_64": "x86_64", "AMD64": "x86_64", "AARCH64": "aarch64", "ARM64": "aarch64"}


def _target(system: str, machine: str) -> str:
    return f"{system}-{_ARCHITECTURES.get(machine, machine)}"


def _elf_version(symbol: lief.ELF.Symbol) -> str:
    version = symbol.symbol_version
    known = version is not None and version.has_auxiliary_version
    return str(version.symbol_version_auxiliary.name) if known else ANYWHERE


def _read_elf(file: lief.ELF.Binary) -> Binary:
    symbols = [symbol for symbol in file.dynamic_symbols if symbol.name]
    return Binary(
        _target("linux", file.header.machine_type.name),
        frozenset(str(symbol.name) for symbol in symbols if symbol.shndx),
        {str(symbol.name): _elf_version(symbol) for symbol in symbols if not symbol.shndx},
        frozenset(map(str, file.libraries)),
    )


def _read_pe(file: lief.PE.Binary) -> Binary:
    return Binary(
        _target("windows", file.header.machine.name),
        frozenset(str(function.name) for function in file.exported_functions),
        {str(entry.name): str(dll.name) for dll in file.imports for entry in dll.entries},
        frozenset(str(dll.name) for dll in file.imports),
    )


def _c_name(symbol: lief.MachO.Symbol) -> str:
    return str(symbol.name).removeprefix("_")


def _read_macho(file: lief.MachO.Binary) -> Binary:
    return Binary(
        _target("macos", file.header.cpu_type.name),
        frozenset(map(_c_name, file.exported_symbols)),
        {
            _c_name(binding.symbol): binding.library.name if binding.has_library else ANYWHERE
            for binding in file.bindings
        },
        frozenset(library.name for library in file.libraries if library.command.name != "ID_DYLIB"),
        tuple(file.build_version.minos[:2]),
        file.has_code_signature,
    )


def read_binary(path: Path) -> Binary:
    match lief.parse(path):
        case lief.ELF.Binary() as file:
            return _read_elf(file)
        case lief.PE.Binary() as file:
            return _read_pe(file)
        case lief.MachO.Binary() as file:
            return _read_macho(file)
    raise ValueError(f"{path} is not a shared library.")
