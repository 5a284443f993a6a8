"""The choice of solver and preconditioners for a linear model, by estimated seconds."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, cast

from .._backend import current_backend
from .._linalg.factor import PrecisionError
from .._optimize.plan import Exact, Plan, Preconditioner, Sketched, Solver, growing_sketches
from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.typing import DType
from .array_rows import DENSE_ENOUGH, SparseRows, pass_seconds
from .preconditioners import Diagonal, PerClass, Shared, Subspace, Woodbury
from .rows import ArrayRows, Rows
from .uncorrelated import effective_rank

# Sides of square arrays: always affordable; over all classes; beside a smaller or sparse X.
_SMALL_SIDE, _MAX_FULL_SIDE, _MAX_SIDE = 256, 1500, 4096
# The classes' factors may together have as many entries as X, or so many.
_FACTOR_ENTRIES = 2**21
# A sketch of the full Hessian takes a transform for each pair of classes.
_MAX_SKETCHED_CLASSES = 10
# Hessian products: in a step of conjugate gradients; that a factor for each class spares; above
# which a factor waits, for a diagonal may be enough (sparse rows, dense rows).
_STEP_PRODUCTS, _SPARED_PRODUCTS, _DEAR_SPARSE, _DEAR_DENSE = 4, 400, 25, 100
# Seconds not worth saving in a step.
_NEGLIGIBLE = 2e-3
# The share of a sketch's cost that is left for one class, after subsampling.
_SUBSAMPLED_SHARE = 0.3
# A sparse row costs a Gram matrix as if it had so many more entries.
_ROW_ENTRIES = 3
# Principal components in a subspace: the fewest that help, the most, and the most for all classes.
_LEAST_RANK, _MOST_RANK, _SUBSPACE_SIDE = 128, 256, 2560
# Hessian products that its factor, which each step renews, may cost.
_SUBSPACE_PRODUCTS = 10
# A step of coordinate descent on sparse columns takes about so many products with them.
_COLUMN_PRODUCTS = 10
# Where that is slow, a Gram matrix takes over, whose steps need tens of factorisations. Each level
# lets one of those cost so many times more products. The benchmark logistic_l1_classes shows it.
_PATIENCE = 4
# A full Hessian over all classes may cost so many products, until slow progress raises the level.
_FULL_PRODUCTS = 200


class Candidate(NamedTuple):
    seconds: float
    # From the quickest to the most accurate.
    preconditioners: Sequence[Preconditioner]


class Seconds:
    """Estimates for n rows, p columns and K scores."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.costs = rows, current_backend().costs
        self.n, self.p, self.K = rows.n_rows, rows.columns.width, rows.loss.n_scores
        self.call = self.costs.solver_call
        if rows.n_chunks:
            self.call += self.costs.dask_pass + self.costs.dask_chunk * rows.n_chunks

    def product(self) -> float:
        if (entries := self.rows.n_entries) is None:
            return pass_seconds(self.n * self.p, self.K) + self.call
        lines = (self.n + self.p) * self.costs.sparse_pass_line
        return (entries * self.costs.sparse_pass_entry + lines) * self.K + self.call

    def factor(self, side: int) -> float:
        return side**2 * (side * self.costs.gram_flop / 2 + self.costs.factor_entry) + self.call

    def exact(self, n_blocks: int) -> float:
        """For a Hessian of so many blocks a side."""
        n, side, costs, entries = self.n, n_blocks * self.p, self.costs, self.rows.n_entries
        gram = n * side * (costs.gram_entry + side * costs.gram_flop / 2)
        gram *= self.rows.dtype.itemsize / FLOAT32.itemsize
        if entries is not None:
            gram += n * self.p * costs.densify_entry
            block = n * (entries / n + _ROW_ENTRIES) ** 2 * costs.sparse_gram_pair
            if entries <= DENSE_ENOUGH * n * self.p:
                gram = min(gram, n_blocks**2 * (block + costs.sparse_gram_call))
        return gram + self.factor(side)

    def sketched(self, size: int) -> float:
        column = self.n * self.costs.sketch_entry + size * self.p * self.costs.gram_flop / 2
        return self.p * column + self.factor(self.p)

    def woodbury(self) -> float:
        n, entries = self.n, self.rows.n_entries or self.n * self.p
        return self.factor(n) + n * (n * self.costs.dual_entry + entries * self.costs.gram_flop)


def _is_wide(rows: Rows) -> bool:
    """Chunks never count as wide: they cannot multiply their rows with one another."""
    return rows.columns.width > max(rows.n_rows, _SMALL_SIDE) and not rows.n_chunks


def choose_block(rows: Rows, solver: Solver, sketch_size: int | None) -> Candidate:
    """How to invert one block of the Hessian."""
    seconds, n, p = Seconds(rows), rows.n_rows, rows.columns.width
    side = n if _is_wide(rows) else p
    if side > _MAX_SIDE and (rows.n_entries is not None or side > n):
        return Candidate(math.inf, [Diagonal()])
    if _is_wide(rows):
        return Candidate(seconds.woodbury(), [Woodbury()])
    candidates, sketches = [], growing_sketches(solver, sketch_size, n, p, rows.n_chunks or 1)
    if isinstance(sketches[0], Sketched):
        candidates.append(Candidate(seconds.sketched(sketches[0].size), sketches))
    if not candidates or (solver is Solver.AUTO and sketch_size is None):
        candidates.append(Candidate(seconds.exact(1), [Exact()]))
    return min(candidates, key=lambda candidate: candidate.seconds)


def _over_classes(block: Candidate, seconds: Seconds) -> Candidate:
    """A factor for each class where that pays and fits in memory, and else one for all."""
    rows, K = seconds.rows, seconds.K
    side = seconds.n if _is_wide(rows) else seconds.p
    fits = K * side**2 <= max(rows.n_entries or seconds.n * seconds.p, _FACTOR_ENTRIES)
    if not (fits and K * block.seconds < _SPARED_PRODUCTS * seconds.product()):
        return Candidate(block.seconds, [Shared(one) for one in block.preconditioners])
    share = _SUBSAMPLED_SHARE if isinstance(block.preconditioners[0], Sketched) else 1
    return Candidate(K * share * block.seconds, [PerClass(one) for one in block.preconditioners])


def _subspace_rank(rows: Rows) -> int:
    return min(_SUBSPACE_SIDE // rows.loss.n_scores, rows.columns.n_features // 2, _MOST_RANK)


def _suits_subspace(seconds: Seconds) -> bool:
    rows, K, rank = seconds.rows, seconds.K, _subspace_rank(seconds.rows)
    tall_array = rows.n_entries is None and not rows.n_chunks and not _is_wide(rows)
    cheap = seconds.factor(K * rank) < _SUBSPACE_PRODUCTS * seconds.product()
    if not (tall_array and K > 1 and rank >= _LEAST_RANK and cheap):
        return False
    # The components must be enough to hold the large eigenvalues.
    return effective_rank(cast(ArrayRows, rows)) < rank


def is_dear(rows: Rows, cost: float) -> bool:
    """Whether to try a cheap preconditioner before one that costs so many Hessian products."""
    return cost > (_DEAR_DENSE if rows.n_entries is None else _DEAR_SPARSE)


def choose_plan(
    rows: Rows, solver: Solver, sketch_size: int | None, *, penalised: bool = False
) -> Plan:
    """``penalised`` says that the penalty bounds the curvature well away from 0."""
    seconds, chosen = Seconds(rows), choose_block(rows, solver, sketch_size)
    K = seconds.K
    cost_per_class = chosen.seconds / seconds.product()
    # Whether the Hessian over all scores and features can be factorised.
    full = isinstance(chosen.preconditioners[0], Exact | Sketched)
    full = full and (K == 1 or K * seconds.p <= _MAX_FULL_SIDE)
    if solver is Solver.AUTO:
        step = {
            Solver.SKETCH_CG: _STEP_PRODUCTS * seconds.product() + _NEGLIGIBLE,
            Solver.EXACT: seconds.exact(K) if full else math.inf,
        }
        if (solver := min(step, key=step.__getitem__)) is Solver.EXACT:
            chosen = choose_block(rows, solver, sketch_size)
    worth_it = {
        Solver.EXACT: True,
        Solver.SKETCH: K <= _MAX_SKETCHED_CLASSES,
        Solver.SKETCH_CG: seconds.exact(K) < _NEGLIGIBLE,
    }
    if K > 1 and not (full and worth_it[solver]) and chosen.seconds < math.inf:
        chosen = _over_classes(chosen, seconds)

    cost = chosen.seconds / seconds.product()
    free_choice = solver is Solver.SKETCH_CG and sketch_size is None
    dear = is_dear(rows, K * cost_per_class)
    if free_choice and penalised and dear and _suits_subspace(seconds):
        subspace = Subspace(_subspace_rank(rows))
        return Plan(solver, subspace, chosen.preconditioners, K * cost_per_class, quasi_newton=True)
    initial = Diagonal() if free_choice and is_dear(rows, cost) else chosen.preconditioners[0]
    return Plan(solver, initial, chosen.preconditioners, cost)


class ModelKind(Enum):
    """How a quadratic model under an L1 penalty knows the Hessian on its working set."""

    # A matrix over all classes.
    GRAM = "gram"
    # By the columns of sparse rows in memory.
    COLUMNS = "columns"
    # By its products, and a block for each class or only that block's diagonal.
    BLOCKS = "blocks"
    DIAGONAL = "diagonal"


class ModelPlan(NamedTuple):
    kind: ModelKind
    # How to compute one block of the working set's Hessian, and the seconds for all blocks.
    block: Exact | Sketched
    seconds: float


def _choose_model_kind(rows: Rows, working: Rows, seconds: float, level: int) -> ModelKind:
    K, width = rows.loss.n_scores, working.columns.width
    products = seconds / Seconds(rows).product()
    if K == 1:
        full = width <= _MAX_SIDE
    else:
        # Rougher models may never converge on correlated columns, so any cost is repaid in the end.
        most_side = _MAX_SIDE if level > 1 else _MAX_FULL_SIDE
        full = K * width <= most_side and products < _FULL_PRODUCTS * _PATIENCE**level
    # A working set tends to hold the fullest columns, which cost more than it seems.
    cheap = width == rows.columns.width and products < _COLUMN_PRODUCTS
    factoring = Seconds(working).factor(K * width) / Seconds(rows).product()
    repaid = level > 0 and factoring < _PATIENCE ** (level + 1)
    if isinstance(rows, SparseRows) and not (full and (repaid or cheap)):
        return ModelKind.COLUMNS
    if full:
        return ModelKind.GRAM
    if K > 1 and K * width**2 <= _MAX_SIDE**2:
        return ModelKind.BLOCKS
    return ModelKind.DIAGONAL


def choose_model(
    rows: Rows, working: Rows, solver: Solver, sketch_size: int | None, level: int
) -> ModelPlan:
    """The quickest for the ``working`` set's columns. Each ``level`` asks for a more accurate one,
    after a rougher one has made slow progress."""
    K, candidate = rows.loss.n_scores, choose_block(working, solver, sketch_size)
    seconds = Seconds(working).exact(K)
    blocks = [one for one in candidate.preconditioners if isinstance(one, Exact | Sketched)]
    if not blocks or (solver is Solver.AUTO and sketch_size is None and seconds < _NEGLIGIBLE):
        blocks = [Exact()]
    if level > len(blocks) and working.dtype != FLOAT64:
        raise PrecisionError
    block = blocks[min(level, len(blocks) - 1)]
    if K == 1 and isinstance(block, Sketched):
        seconds = candidate.seconds
    return ModelPlan(_choose_model_kind(rows, working, seconds, level), block, seconds)


class Planner:
    """Every choice of route that a fit makes, given the user's ``solver`` and ``sketch_size``.

    A test takes small data down the routes of large data by passing a subclass.
    """

    def __init__(self, solver: Solver, sketch_size: int | None) -> None:
        self.solver, self.sketch_size = solver, sketch_size

    @property
    def is_free(self) -> bool:
        """Whether the user has left all choices open."""
        return self.solver is Solver.AUTO and self.sketch_size is None

    def dtype(self, rows: Rows) -> DType:
        """The working float type. By default it is the one that suits the size of the rows."""
        return rows.dtype

    def block(self, rows: Rows) -> Preconditioner:
        """The quickest way to invert one block of the Hessian."""
        return choose_block(rows, self.solver, self.sketch_size).preconditioners[0]

    def newton(self, rows: Rows, penalised: bool) -> Plan:
        return choose_plan(rows, self.solver, self.sketch_size, penalised=penalised)

    def model(self, rows: Rows, working: Rows, level: int) -> ModelPlan:
        return choose_model(rows, working, self.solver, self.sketch_size, level)
