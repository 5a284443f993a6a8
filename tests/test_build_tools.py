"""The choice of compiler, and the rules for an extension's symbols."""

import platform
import subprocess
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
    monkeypatch.setattr(zig, "serves", lambda host: True)
    assert zig_target() == targets.host_target()


@pytest.mark.skipif(not kernels.ABI3, reason="Zig builds for the stable ABI only")
@pytest.mark.parametrize(
    ("system", "machine", "release", "expected"),
    [
        ("darwin", "x86_64", "11.7.10", None),
        ("darwin", "arm64", "12.7", None),
        ("darwin", "arm64", "14.6.1", None),
        ("darwin", "arm64", "", None),
        ("darwin", "x86_64", "15.0", "macos-x86_64"),
        ("darwin", "arm64", "26.1", "macos-aarch64"),
        ("linux", "x86_64", "2.12", None),
        ("linux", "x86_64", "2.5", None),
        ("linux", "aarch64", "2.17", "linux-aarch64"),
        ("linux", "loongarch64", "2.40", None),
        ("gnu0", "x86_64", "2.40", None),
    ],
)
def test_zig_is_fetched_only_where_it_runs(
    zig_target, monkeypatch, system, machine, release, expected
):
    with monkeypatch.context() as patch:
        patch.setattr(choice, "has_usable_compiler", lambda: False)
        patch.setattr(sys, "platform", system)
        patch.setattr(platform, "machine", lambda: machine)
        patch.setattr(platform, "mac_ver", lambda: (release, ("", "", ""), machine))
        patch.setattr(platform, "libc_ver", lambda: ("glibc", release))
        found = zig_target()
    assert found == targets.TARGETS.get(expected)


@pytest.mark.parametrize(("release", "served"), [("12.7\n", False), ("15.2\n", True)])
def test_a_mac_that_hides_its_release_is_asked_again(monkeypatch, release, served):
    def run(command, env, **options):
        told = release if env["SYSTEM_VERSION_COMPAT"] == "0" else "10.16"
        return subprocess.CompletedProcess(command, 0, told)

    monkeypatch.setattr(platform, "mac_ver", lambda: ("10.16", ("", "", ""), "x86_64"))
    monkeypatch.setattr(subprocess, "run", run)
    assert zig.serves(targets.TARGETS["macos-x86_64"]) == served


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
