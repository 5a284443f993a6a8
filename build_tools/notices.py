"""The licences of the runtime libraries that Zig links into the extension."""

from importlib.metadata import distribution
from pathlib import Path

from .targets import Target

FILE_NAME = "THIRD_PARTY_NOTICES.txt"
# Each library, and where ziglang keeps its licence.
_EVERYWHERE = {
    "Zig's runtime": "LICENSE",
    "musl, from which Zig's mathematical functions derive": "lib/libc/musl/COPYRIGHT",
    "LLVM's libc++": "lib/libcxx/LICENSE.TXT",
    "LLVM's libc++abi": "lib/libcxxabi/LICENSE.TXT",
    "LLVM's libunwind": "lib/libunwind/LICENSE.TXT",
}
_ON_WINDOWS = {"The mingw-w64 runtime": "lib/libc/mingw/COPYING"}


def write_notices(target: Target, folder: Path) -> None:
    ziglang = Path(str(distribution("ziglang").locate_file("ziglang")))
    libraries = _EVERYWHERE | (_ON_WINDOWS if target.system == "windows" else {})
    sections = [
        f"{name}\n{'=' * len(name)}\n\n{(ziglang / licence).read_text('utf-8')}"
        for name, licence in libraries.items()
    ]
    opening = "The extension _kernels may hold parts of these libraries.\n"
    (folder / FILE_NAME).write_text("\n\n".join([opening, *sections]), "utf-8")
