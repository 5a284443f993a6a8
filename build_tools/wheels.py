"""Builds an sdist, and from it the wheels: python -m build_tools.wheels [TARGET ...]"""

import argparse
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from .audit import audit
from .targets import TARGETS, Target

DIST = Path("dist")
_WORK = Path("build/wheels")


def _build(kind: str, source: Path, **environment: str) -> Path:
    """Build an sdist or a wheel with the packages at hand, and move it into DIST."""
    output = _WORK / "output"
    result = subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", f"--{kind}", "-o", output, source],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    if result.returncode:
        raise SystemExit(result.stdout)
    (built,) = output.iterdir()
    return built.replace(DIST / built.name)


def _unpack(sdist: Path) -> Path:
    """A fresh tree, so that no wheel picks up another's extension."""
    with tarfile.open(sdist) as archive:
        archive.extractall(_WORK, filter="data")
    shutil.rmtree(_WORK / "source", ignore_errors=True)
    return (_WORK / sdist.name.removesuffix(".tar.gz")).rename(_WORK / "source")


def _remove_earlier_builds(targets: list[Target]) -> None:
    shutil.rmtree(_WORK, ignore_errors=True)
    for pattern in "*.tar.gz", *(f"*-{target.wheel_tag}.whl" for target in targets):
        for path in DIST.glob(f"sklearn_triplespin-{pattern}"):
            path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m build_tools.wheels")
    parser.add_argument("targets", nargs="*", help=f"any of: {', '.join(TARGETS)}")
    names = parser.parse_args().targets or list(TARGETS)
    if unknown := set(names) - set(TARGETS):
        parser.error(f"no target is named {', '.join(sorted(unknown))}")
    targets = [TARGETS[name] for name in names]
    _remove_earlier_builds(targets)
    DIST.mkdir(exist_ok=True)
    sdist = _build("sdist", Path())
    for target in targets:
        audit(_build("wheel", _unpack(sdist), TRIPLESPIN_TARGET=target.name))


if __name__ == "__main__":
    main()
