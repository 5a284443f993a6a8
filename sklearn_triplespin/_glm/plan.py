"""The choice of solver and preconditioners for a linear model, by estimated seconds."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

from .._backend import current_backend
from .._optimize.plan import Exact, Plan, Preconditioner, Sketched, Solver, sketch_ladder
from .._utils.arrays import FLOAT32
from .dense import pass_seconds
from .easy import effective_rank
from .preconditioners import Diagonal, Dual, PerClass, Shared
from .rows import ArrayRows, Rows
from .sparse import DENSE_ENOUGH
from .subspace import Subspace

# Sides of square arrays: always affordable; over all classes; beside a smaller or sparse X.
_SMALL_SIDE, MAX_FULL_SIDE, MAX_SIDE = 256, 1500, 4096
# The classes' factors may together have as many entries as X, or so many.
_FACTOR_ENTRIES = 2**21
# A sketch of the full Hessian takes a transform for each pair of classes.
_MAX_SKETCHED_CLASSES = 10
# Hessian products: in a step of conjugate gradients; that a factor for each class spares; above
# which a factor is put off, for a diagonal may be enough (sparse rows, dense rows).
_STEP_PRODUCTS, _SPARED_PRODUCTS, _PUT_OFF_SPARSE, _PUT_OFF_DENSE = 4, 400, 25, 100
# Seconds not worth saving in a step.
NEGLIGIBLE = 2e-3
# The share of a sketch's cost that is left for one class, after subsampling.
_SUBSAMPLED_SHARE = 0.3
# A sparse row costs a Gram matrix as if it had so many more entries.
_ROW_ENTRIES = 3
# Principal components in a subspace: the fewest that help, the most, and the most for all classes.
_LEAST_RANK, _MOST_RANK, _SUBSPACE_SIDE = 128, 256, 2560
# Hessian products that its factor, which each step renews, may cost.
_SUBSPACE_PRODUCTS = 10


class Candidate(NamedTuple):
    seconds: float
    ladder: Sequence[Preconditioner]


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

    def dual(self) -> float:
        n, entries = self.n, self.rows.n_entries or self.n * self.p
        return self.factor(n) + n * (n * self.costs.dual_entry + entries * self.costs.gram_flop)


def _is_wide(rows: Rows) -> bool:
    """Chunks never count as wide: they cannot multiply their rows with one another."""
    return rows.columns.width > max(rows.n_rows, _SMALL_SIDE) and not rows.n_chunks


def choose_block(rows: Rows, solver: Solver, sketch_size: int | None) -> Candidate:
    """How to invert one block of the Hessian."""
    seconds, n, p = Seconds(rows), rows.n_rows, rows.columns.width
    side = n if _is_wide(rows) else p
    if side > MAX_SIDE and (rows.n_entries is not None or side > n):
        return Candidate(math.inf, [Diagonal()])
    if _is_wide(rows):
        return Candidate(seconds.dual(), [Dual()])
    candidates, ladder = [], sketch_ladder(solver, sketch_size, n, p, rows.n_chunks or 1)
    if isinstance(ladder[0], Sketched):
        candidates.append(Candidate(seconds.sketched(ladder[0].size), ladder))
    if not candidates or (solver is Solver.AUTO and sketch_size is None):
        candidates.append(Candidate(seconds.exact(1), [Exact()]))
    return min(candidates, key=lambda candidate: candidate.seconds)


def _over_classes(block: Candidate, seconds: Seconds) -> Candidate:
    """A factor for each class where that pays and fits in memory, and else one for all."""
    rows, K = seconds.rows, seconds.K
    side = seconds.n if _is_wide(rows) else seconds.p
    fits = K * side**2 <= max(rows.n_entries or seconds.n * seconds.p, _FACTOR_ENTRIES)
    if not (fits and K * block.seconds < _SPARED_PRODUCTS * seconds.product()):
        return Candidate(block.seconds, [Shared(rung) for rung in block.ladder])
    share = _SUBSAMPLED_SHARE if isinstance(block.ladder[0], Sketched) else 1
    return Candidate(K * share * block.seconds, [PerClass(rung) for rung in block.ladder])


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


def is_put_off(rows: Rows, cost: float) -> bool:
    """Whether to try a cheap preconditioner before one that costs so many Hessian products."""
    return cost > (_PUT_OFF_DENSE if rows.n_entries is None else _PUT_OFF_SPARSE)


def choose_plan(
    rows: Rows, solver: Solver, sketch_size: int | None, *, penalised: bool = False
) -> Plan:
    """``penalised`` says that the penalty bounds the curvature well away from 0."""
    seconds, chosen = Seconds(rows), choose_block(rows, solver, sketch_size)
    K = seconds.K
    cost_per_class = chosen.seconds / seconds.product()
    # Whether the Hessian over all scores and features can be factorised.
    full = isinstance(chosen.ladder[0], Exact | Sketched)
    full = full and (K == 1 or K * seconds.p <= MAX_FULL_SIDE)
    if solver is Solver.AUTO:
        step = {
            Solver.SKETCH_CG: _STEP_PRODUCTS * seconds.product() + NEGLIGIBLE,
            Solver.EXACT: seconds.exact(K) if full else math.inf,
        }
        if (solver := min(step, key=step.__getitem__)) is Solver.EXACT:
            chosen = choose_block(rows, solver, sketch_size)
    worth_it = {
        Solver.EXACT: True,
        Solver.SKETCH: K <= _MAX_SKETCHED_CLASSES,
        Solver.SKETCH_CG: seconds.exact(K) < NEGLIGIBLE,
    }
    if K > 1 and not (full and worth_it[solver]) and chosen.seconds < math.inf:
        chosen = _over_classes(chosen, seconds)

    cost = chosen.seconds / seconds.product()
    free_choice = solver is Solver.SKETCH_CG and sketch_size is None
    dear = is_put_off(rows, K * cost_per_class)
    if free_choice and penalised and dear and _suits_subspace(seconds):
        opening = Subspace(_subspace_rank(rows))
        return Plan(solver, opening, chosen.ladder, K * cost_per_class, quasi_newton=True)
    cheap_start = free_choice and is_put_off(rows, cost)
    return Plan(solver, Diagonal() if cheap_start else chosen.ladder[0], chosen.ladder, cost)
