"""What the extension is made of, whichever compiler builds it."""

import sysconfig
from pathlib import Path

MODULE = "sklearn_triplespin._backend._kernels"
ENTRY_POINT = "PyInit__kernels"
SOURCE_FOLDER = Path("sklearn_triplespin/_backend/src")
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fvisibility=hidden"]
# The oldest Python whose stable ABI has the buffer protocol.
LIMITED_API, PYTHON_TAG = "0x030B0000", "cp311"
# Free-threaded Python has no limited API.
ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")
PYTHON_HEADERS = Path(sysconfig.get_path("include"))


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in SOURCE_FOLDER.glob(pattern))
