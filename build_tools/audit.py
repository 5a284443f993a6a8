"""Checks wheels without running them: python -m build_tools.audit WHEEL ..."""

import json
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import abi3info
from abi3info.models import PyVersion

from . import kernels, symbols
from .binaries import read_binary
from .targets import TARGETS, Target

_OLDEST_PYTHON = PyVersion.decode_version(int(kernels.LIMITED_API, 16))
_STABLE_ABI = {
    symbol.name
    for symbol, item in (abi3info.FUNCTIONS | abi3info.DATAS).items()
    if item.added <= _OLDEST_PYTHON
}


def _target_of(wheel: Path) -> Target:
    for target in TARGETS.values():
        if wheel.name.endswith(f"-{kernels.PYTHON_TAG}-abi3-{target.wheel_tag}.whl"):
            return target
    raise SystemExit(f"{wheel.name} is not tagged for any target.")


def _extension_faults(wheel: Path, target: Target) -> Iterator[str]:
    expected = kernels.MODULE.replace(".", "/") + target.suffix
    with zipfile.ZipFile(wheel) as archive, tempfile.TemporaryDirectory() as folder:
        found = [name for name in archive.namelist() if name.endswith((".so", ".pyd"))]
        if found != [expected]:
            yield f"holds {found} in place of {expected}"
            return
        binary = read_binary(Path(archive.extract(expected, folder)))
    yield from symbols.faults(binary, target, _STABLE_ABI)


def _run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, "-m", *command], capture_output=True, text=True, check=False
    )


def _abi3audit_faults(wheel: Path) -> Iterator[str]:
    result = _run("abi3audit", "--strict", wheel)
    if result.returncode:
        yield f"fails abi3audit: {result.stderr}"


def _auditwheel_faults(wheel: Path, target: Target) -> Iterator[str]:
    result = _run("auditwheel", "show", "--json", wheel)
    if result.returncode:
        yield f"fails auditwheel: {result.stdout}{result.stderr}"
    elif (tag := json.loads(result.stdout)["overall_tag"]) != target.wheel_tag:
        yield f"is {tag} according to auditwheel"


def audit(wheel: Path) -> None:
    target = _target_of(wheel)
    faults = [*_extension_faults(wheel, target), *_abi3audit_faults(wheel)]
    if target.system == "linux":
        faults += _auditwheel_faults(wheel, target)
    if faults:
        raise SystemExit("\n".join(f"{wheel.name} {fault}" for fault in faults))
    print(f"{wheel.name} passes its audit", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sys.exit(__doc__):
        audit(Path(name))
