"""The choice of compiler, and the rules for an extension's symbols."""

import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

symbols = pytest.importorskip("build_tools.symbols", reason="needs the source tree")

from build_tools import choice, kernels, targets, zig  # noqa: E402

STABLE_ABI = {"PyTuple_New"}
SYSTEM = "/usr/lib/libSystem.B.dylib"


def sound(name):
    python, system, libraries = {
        "linux": ("", "GLIBC_2.2.5", {"libc.so.6"}),
        "macos": ("", SYSTEM, {SYSTEM}),
        "windows": ("python3.dll", "KERNEL32.dll", {"python3.dll", "KERNEL32.dll"}),
    }[targets.TARGETS[name].system]
    imports = {"PyTuple_New": python, "malloc": system}
    return symbols.Binary(name, {"PyInit__kernels"}, imports, libraries, (11, 0), signed=True)


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("linux-x86_64", {"target": "linux-aarch64"}, "is built for linux-aarch64"),
        ("linux-x86_64", {"exports": set()}, "does not export"),
        ("linux-x86_64", {"exports": {"PyInit__kernels", "_Znwm"}}, "exports _Znwm"),
        ("linux-x86_64", {"libraries": {"libstdc++.so.6"}}, "needs the library libstdc++"),
        ("linux-aarch64", {"imports": {"exp": "GLIBC_2.29"}}, "needs GLIBC_2.29"),
        ("linux-aarch64", {"imports": {"_PyTuple_Resize": ""}}, "not in the stable ABI"),
        ("windows-x86_64", {"imports": {"PyTuple_New": "python311.dll"}}, "from python311.dll"),
        ("windows-x86_64", {"libraries": {"libwinpthread-1.dll"}}, "needs the library"),
        ("macos-x86_64", {"imports": {"__cpu_model": ""}}, "no library is known"),
        ("macos-x86_64", {"oldest_macos": (13, 0)}, "needs macOS 13.0"),
        ("macos-aarch64", {"signed": False}, "no code signature"),
    ],
)
def test_each_fault_of_an_extension_is_found(name, change, fault):
    target = targets.TARGETS[name]
    assert not list(symbols.faults(sound(name), target, STABLE_ABI))
    (found,) = symbols.faults(replace(sound(name), **change), target, STABLE_ABI)
    assert fault in found


@pytest.fixture
def zig_target(monkeypatch):
    monkeypatch.delenv("TRIPLESPIN_TARGET", raising=False)
    return choice.zig_target.__wrapped__


@pytest.mark.skipif(sys.platform == "win32", reason="setuptools ignores CC there")
@pytest.mark.skipif(not kernels.ABI3, reason="Zig builds for the stable ABI only")
def test_zig_stands_in_for_a_compiler_that_fails(zig_target, monkeypatch):
    monkeypatch.setenv("CC", "false")
    monkeypatch.setenv("CXX", "false")
    assert zig_target() == targets.host_target()


def test_zig_is_not_fetched_if_it_is_not_needed(zig_target, monkeypatch):
    monkeypatch.setattr(choice, "has_usable_compiler", lambda: True)
    assert zig_target() is None


def test_zig_is_not_fetched_if_python_has_no_headers(zig_target, monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "has_usable_compiler", lambda: False)
    monkeypatch.setattr(kernels, "PYTHON_HEADERS", tmp_path)
    assert zig_target() is None


def test_an_unknown_target_is_refused(zig_target, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_TARGET", "plan9")
    with pytest.raises(ValueError, match="'plan9' is unknown"):
        zig_target()


def test_wheels_and_source_installs_use_one_release_of_zig():
    project = tomllib.loads(Path(zig.__file__).parents[1].joinpath("pyproject.toml").read_text())
    assert zig.REQUIREMENT in project["project"]["optional-dependencies"]["wheels"]
