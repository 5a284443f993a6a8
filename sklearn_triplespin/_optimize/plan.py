"""What Newton's method is told beforehand: a solver, and the preconditioners to use in turn."""

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple, Protocol

from .._utils.typing import Array
from .problem import Hessian, Inverse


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
    def invert(self, hessian: Any) -> Inverse:
        """Approximately, given what the problem's ``hessian`` returns."""


class Exact:
    def gram(self, hessian: Hessian) -> Array:
        return hessian.gram()

    def invert(self, hessian: Hessian) -> Inverse:
        return hessian.invert(self.gram(hessian))._replace(n_rows=hessian.n_rows)


class Sketched(NamedTuple):
    size: int

    def gram(self, hessian: Hessian) -> Array:
        return hessian.sketched_gram(self.size)

    def invert(self, hessian: Hessian) -> Inverse:
        return hessian.invert(self.gram(hessian))._replace(n_rows=self.size, sketched=True)


class Plan(NamedTuple):
    solver: Solver
    # Used at the start, until the first renewal.
    opening: Preconditioner
    # Used at each renewal. One that proves too weak gives way to the next.
    ladder: Sequence[Preconditioner]
    # The time of a renewal, in Hessian products.
    renewal_cost: float
    # Whether the opening is cheap and rough. It then serves L-BFGS, and is made for each step.
    quasi_newton: bool = False


def sketch_ladder(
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
