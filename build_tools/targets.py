"""The platforms that Zig builds the routines for."""

import os
import platform
import sys
import sysconfig
from dataclasses import dataclass

_POINTER_64_BITS = sys.maxsize > 2**32
_ARCHITECTURES = {"x86_64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}


@dataclass(frozen=True)
class Target:
    architecture: str
    system: str
    release: str  # the rest of Zig's triple, which names the oldest system to run on
    wheel_tag: str

    @property
    def name(self) -> str:
        return f"{self.system}-{self.architecture}"

    @property
    def triple(self) -> str:
        return f"{self.architecture}-{self.system}{self.release}"

    @property
    def suffix(self) -> str:
        return ".pyd" if self.system == "windows" else ".abi3.so"


TARGETS = {
    target.name: target
    for target in (
        Target("x86_64", "linux", "-gnu.2.17", "manylinux_2_17_x86_64"),
        Target("aarch64", "linux", "-gnu.2.17", "manylinux_2_17_aarch64"),
        Target("x86_64", "windows", "-gnu", "win_amd64"),
        Target("aarch64", "macos", ".11.0", "macosx_11_0_arm64"),
        Target("x86_64", "macos", ".11.0", "macosx_11_0_x86_64"),
    )
}


def requested_target() -> Target | None:
    """The one that TRIPLESPIN_TARGET names, for a wheel that is to run elsewhere."""
    name = os.environ.get("TRIPLESPIN_TARGET")
    if name and name not in TARGETS:
        raise ValueError(f"TRIPLESPIN_TARGET={name!r} is unknown. Choose from {list(TARGETS)}.")
    return TARGETS[name] if name else None


def host_target() -> Target | None:
    """The one that this interpreter can load, if there is one."""
    if sys.platform == "win32":
        # The processor's name would mislead where Python is emulated.
        return TARGETS["windows-x86_64"] if sysconfig.get_platform() == "win-amd64" else None
    architecture = _ARCHITECTURES.get(platform.machine()) if _POINTER_64_BITS else None
    if sys.platform == "darwin":
        return TARGETS.get(f"macos-{architecture}")
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        return TARGETS.get(f"linux-{architecture}")
    return None
