"""What Newton's method is told beforehand: the user's options, and the preconditioners to use."""

import time
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple, Protocol

from sklearn.utils import check_random_state

from .._structured import MAX_ROWS, STRUCTURES, resolve_block_rows
from .._utils.parameters import check_choice, check_int, check_n_jobs, check_real, check_verbose
from .._utils.typing import Array
from .problem import Hessian, Inverse
from .sketch import Sketcher

_MAX_SKETCH_ENTRIES = 2**32


class Options(NamedTuple):
    # None for "auto".
    sketch_size: int | None
    tol: float
    max_iter: int
    verbose: bool
    sketcher: Sketcher
    n_jobs: int | None
    # The clock at the start of the fit.
    started: float

    def check_sketch_fits(self, width: int) -> None:
        if (self.sketch_size or 0) * width > _MAX_SKETCH_ENTRIES:
            raise ValueError(
                f"sketch_size={self.sketch_size} by {width} columns is above the limit "
                f"of {_MAX_SKETCH_ENTRIES} entries. Lower it, or use 'auto'."
            )


def check_options(
    *,
    sketch_size: Any,
    tol: Any,
    max_iter: Any,
    verbose: Any,
    structure: Any,
    block_rows: Any,
    n_jobs: Any,
    random_state: Any,
) -> Options:
    automatic = isinstance(sketch_size, str) and sketch_size == "auto"
    check_choice(structure, "structure", STRUCTURES)
    resolve_block_rows(block_rows, MAX_ROWS)
    return Options(
        sketch_size=None
        if automatic
        else check_int(sketch_size, "sketch_size, unless 'auto',", 1, MAX_ROWS),
        tol=check_real(tol, "tol", 0),
        max_iter=check_int(max_iter, "max_iter", 0),
        verbose=check_verbose(verbose),
        sketcher=Sketcher(structure, block_rows, check_random_state(random_state)),
        n_jobs=check_n_jobs(n_jobs),
        started=time.perf_counter(),
    )


class Solver(Enum):
    AUTO, SKETCH_CG, SKETCH, EXACT = "auto", "sketch-cg", "sketch", "exact"


SOLVERS = tuple(solver.value for solver in Solver if solver is not Solver.AUTO)
# Limits on the rows of an automatic sketch, for each column. Alone it needs more than under CG.
_LEAST_ASPECT, _LEAST_ASPECT_ALONE, _MOST_ASPECT = 3, 4, 32
# Limits on its rows: in all, and as a share of the rows that it sketches.
_LEAST_ROWS, _MOST_SHARE = 16, 0.25
# Sketching an entry takes as long as it adds to a Gram matrix of so many columns.
_BALANCED_WIDTH = 120
# A user's sketch yields to the exact Hessian above both this share and this many rows.
_POINTLESS_SHARE, _POINTLESS_ROWS = 4, 1024


class Preconditioner(Protocol):
    @property
    def name(self) -> str: ...

    def invert(self, hessian: Any) -> Inverse:
        """Approximately, given what the problem's ``hessian`` returns."""


class Exact:
    name = "exact"

    def gram(self, hessian: Hessian) -> Array:
        return hessian.gram()

    def invert(self, hessian: Hessian) -> Inverse:
        return hessian.invert(self.gram(hessian))._replace(n_rows=hessian.n_rows)


class Sketched(NamedTuple):
    size: int

    @property
    def name(self) -> str:
        return "sketched"

    def gram(self, hessian: Hessian) -> Array:
        return hessian.sketched_gram(self.size)

    def invert(self, hessian: Hessian) -> Inverse:
        return hessian.invert(self.gram(hessian))._replace(n_rows=self.size, sketched=True)


class Plan(NamedTuple):
    solver: Solver
    # Used at the start, until the first renewal.
    initial: Preconditioner
    # Used at each renewal. One that proves too weak gives way to the next.
    renewals: Sequence[Preconditioner]
    # The time of a renewal, in Hessian products.
    renewal_cost: float
    # Whether the initial one is cheap and rough. It then serves L-BFGS, and is made for each step.
    quasi_newton: bool = False


def growing_sketches(
    solver: Solver, sketch_size: int | None, n_rows: int, width: int, n_chunks: int = 1
) -> Sequence[Preconditioner]:
    """Sketches that double in size, then the exact Hessian, for B of ``n_rows`` by ``width``.

    Each chunk makes a full sketch, so an automatic one stays smaller than a chunk.
    """
    if solver is Solver.EXACT:
        return [Exact()]
    if sketch_size is not None:
        pointless = sketch_size > max(_POINTLESS_SHARE * n_rows, _POINTLESS_ROWS)
        return [Exact() if pointless else Sketched(sketch_size)]
    chunk_rows = -(-n_rows // n_chunks)
    least = (_LEAST_ASPECT_ALONE if solver is Solver.SKETCH else _LEAST_ASPECT) * width
    most = min(_MOST_ASPECT * width, int(_MOST_SHARE * chunk_rows))
    size = max(min(_BALANCED_WIDTH * n_rows // width, most), least, _LEAST_ROWS)
    sizes = (size << doublings for doublings in range(chunk_rows.bit_length()))
    return [*(Sketched(size) for size in sizes if size < chunk_rows), Exact()]
