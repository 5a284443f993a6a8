"""How to fit a kernel machine: pure functions from shapes, costs and statistics to a plan."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._backend.costs import Costs
from .._structured import block_size
from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.typing import DType
from .task import Route, Task

# The features of n_components="auto". On Fashion-MNIST, twice as many gain 0.003 at most.
AUTO_WIDTH = 32768
# The exact kernel is more accurate, so it is taken while it costs up to this many times as much
# as features; on data of up to _NARROW features, where features are far less accurate, more.
_EXACT_ALLOWANCE, _NARROW_ALLOWANCE, _NARROW = 2, 16, 32
# Up to so many rows, a regression is solved from its whole Gram matrix, of up to 128 MiB.
_DIRECT_ROWS = 4096
# Seconds that such a matrix may take, if features would be quicker.
_DIRECT_SECONDS = 2.0
# Rows of a block: of the exact kernel, of that under a hinge, where most of them cost nothing,
# and of features. Larger blocks take fewer passes, and longer to solve.
_KERNEL_BLOCK_ROWS, _HINGE_BLOCK_ROWS, _FEATURE_BLOCK_ROWS = 1024, 2048, 768
# A block of features has up to this many times as many rows, where most of them cannot move.
MOST_GROWTH = 3
# The most features that are held at once, to multiply a block of them by itself.
_BLOCK_ENTRIES = 2**25
# The kernel stands in for a block's Gram matrix if there are this many features for each row.
_FEATURES_PER_ROW = 4
# Up to so many features, their Hessian is factorised. It takes up to 128 MiB.
_MOST_HESSIAN_WIDTH = 4096
# The entries of the Hessians, or of the coefficients of X's columns, that are held at once.
_HELD_ENTRIES = 2**26
# Hessians that Newton's method builds for each target of a hinge.
_HINGE_HESSIANS = 3
# Passes of the dual solver for each digit of tol.
_PASSES_PER_DIGIT = 4
# The most rows whose Hessian preconditions L-BFGS.
_SAMPLE_ROWS = 4096
# float32 will do above this tol in the dual and that in the primal, up to this ratio of the
# kernel's diagonal to the ridge, and where its entries differ by this share of the diagonal.
_SINGLE_DUAL_TOL, _SINGLE_PRIMAL_TOL, _SINGLE_CONDITION, _SINGLE_CONTRAST = 1e-3, 1e-2, 1e3, 1e-3
# Below this ratio, the coefficients near the end of float32's range.
_LEAST_SINGLE_CONDITION = 1e-15
# Up to this ratio of the kernel's trace to the ridge, or to its typical eigenvalue, its matrix
# gives five digits.
_RESOLVED = 1e11
# Up to this ratio of the linear kernel's diagonal to the ridge, blocks converge quickly.
_BLOCKS_CONDITION = 1e5
# What a hinge takes under the linear kernel: Hessians for each target, or passes of the kernel.
_COLUMN_HESSIANS, _COLUMN_PASSES = 10, 4
# X's own columns cost so little that they are solved to this share of tol.
_COLUMNS_TOL_SHARE = 0.01
# A Hessian of up to so many products costs nothing, so the error is brought to rounding.
_FEW_PRODUCTS, _ROUNDING = 2**26, 1e-11


class Basis(Enum):
    """What the model is a combination of."""

    KERNEL = auto()  # the exact kernel at the training rows
    FEATURES = auto()  # random ones
    COLUMNS = auto()  # those of X, under the linear kernel


class Shape(NamedTuple):
    n_rows: int
    n_columns: int
    dtype: DType
    in_memory: bool
    # Seconds for one entry of the exact kernel.
    entry_cost: float


class Conditioning(NamedTuple):
    """What a few rows show of the kernel."""

    # Its diagonal over the least ridge, which is alpha over a row's weight.
    condition: float
    # By what share of the diagonal its other entries are lower.
    contrast: float
    # Its diagonal over its median eigenvalue.
    spread: float
    # Whether float32 gives its entries to about 1e-5.
    suits_float32: bool = True

    @property
    def is_benign(self) -> bool:
        """Whether float32 can hold the model."""
        in_range = _LEAST_SINGLE_CONDITION <= self.condition <= _SINGLE_CONDITION
        return in_range and self.contrast >= _SINGLE_CONTRAST and self.suits_float32


class MachinePlan(NamedTuple):
    route: Route
    # Of the solver's products.
    dtype: DType = FLOAT64
    # For blocks: their rows, and whether the exact kernel stands in for their features' products.
    block_rows: int = _KERNEL_BLOCK_ROWS
    kernel_for_blocks: bool = False
    # For the primal: its own tol, the Hessians to hold at once, and the rows that stand for all.
    tol: float = 0.0
    n_hessians: int = 1
    sample_rows: int = _SAMPLE_ROWS


def _is_small(shape: Shape, task: Task) -> bool:
    return shape.n_rows <= (_DIRECT_ROWS if task.loss.is_quadratic else _HINGE_BLOCK_ROWS)


def prefers_columns(shape: Shape, conditioning: Conditioning, task: Task, costs: Costs) -> bool:
    """To the matrix of the linear kernel. That can be quicker, where X is wide or each target
    needs its own Hessians. But it adds up columns in all units, and so loses the small ones."""
    n, d, n_targets = shape.n_rows, shape.n_columns, len(task.alphas)
    if not task.has_dual:
        return True
    if d > n and d * n_targets > _HELD_ENTRIES:
        return False
    is_affordable = _is_small(shape, task) or (shape.in_memory and prefers_exact(shape, costs))
    if not is_affordable or min(conditioning.condition, conditioning.spread) * n > _RESOLVED:
        return True
    if task.loss.is_quadratic:
        return d <= n or not _is_small(shape, task)
    if d > n:
        return False
    if not _is_small(shape, task) and conditioning.condition > _BLOCKS_CONDITION:
        return True
    hessians = _COLUMN_HESSIANS * n_targets * (n + d / 3) * d**2 * costs.gram_flop
    return hessians < n**2 * (_COLUMN_PASSES * shape.entry_cost + n_targets * costs.box_entry)


def prefers_exact(shape: Shape, costs: Costs) -> bool:
    """To the features of ``n_components="auto"``, which cost a whole block at least."""
    n = block_size(shape.n_columns)
    block = 3 * n * np.log2(n) * shape.dtype.itemsize * costs.butterfly_byte
    feature_seconds = AUTO_WIDTH * costs.feature_entry + block
    allowance = _NARROW_ALLOWANCE if shape.n_columns <= _NARROW else _EXACT_ALLOWANCE
    seconds = shape.n_rows * shape.entry_cost
    if seconds <= allowance * 2 * feature_seconds:
        return True
    return shape.n_rows <= _DIRECT_ROWS and shape.n_rows * seconds <= _DIRECT_SECONDS


def _primal_plan(route: Route, width: int, shape: Shape, tol: float, single: bool) -> MachinePlan:
    if (shape.n_rows + width) * width**2 <= _FEW_PRODUCTS:
        tol = min(tol, _ROUNDING)
    sample_rows = min(_SAMPLE_ROWS, max(_HELD_ENTRIES // width, 1))
    side = min(width, _MOST_HESSIAN_WIDTH)
    return MachinePlan(
        route,
        FLOAT32 if single and tol >= _SINGLE_PRIMAL_TOL else FLOAT64,
        tol=tol,
        n_hessians=_HELD_ENTRIES // side**2 if route is Route.NEWTON else _HELD_ENTRIES,
        sample_rows=sample_rows,
    )


def _prefers_newton(width: int, shape: Shape, task: Task, benign: bool, costs: Costs) -> bool:
    if width > min(_MOST_HESSIAN_WIDTH, shape.n_rows):
        return False
    n_hessians = 1 if task.loss.is_quadratic else _HINGE_HESSIANS * len(task.alphas)
    primal = n_hessians * (shape.n_rows + width / 3) * width**2 * costs.gram_flop / 2
    passes = _PASSES_PER_DIGIT * np.log10(1 + 1 / max(task.tol, 1e-16))
    block = _FEATURE_BLOCK_ROWS * (width + _FEATURE_BLOCK_ROWS) * costs.gram_flop / 2
    dual = passes * shape.n_rows * (2 * width * costs.feature_entry + block)
    return not benign or primal < dual


def _plan_for_features(
    width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> MachinePlan:
    benign = conditioning.is_benign
    single = benign and shape.dtype == FLOAT32
    # Blocks of chunks would have to take turns.
    if not (shape.in_memory and task.has_dual):
        route = Route.NEWTON if width <= _MOST_HESSIAN_WIDTH else Route.QUASI_NEWTON
        return _primal_plan(route, width, shape, task.tol, single)
    if _prefers_newton(width, shape, task, benign, costs):
        return _primal_plan(Route.NEWTON, width, shape, task.tol, single)
    if _is_small(shape, task) and shape.n_rows * width <= _BLOCK_ENTRIES:
        return MachinePlan(Route.DIRECT)
    is_close = benign and width >= _FEATURES_PER_ROW * _FEATURE_BLOCK_ROWS
    is_cheaper = shape.entry_cost < width * costs.gram_flop / 2
    too_wide = width * _FEATURE_BLOCK_ROWS * MOST_GROWTH > _BLOCK_ENTRIES
    return MachinePlan(
        Route.BLOCKS,
        FLOAT32 if single and task.tol >= _SINGLE_DUAL_TOL else FLOAT64,
        block_rows=_FEATURE_BLOCK_ROWS,
        kernel_for_blocks=(is_close and is_cheaper) or too_wide,
    )


def choose_plan(
    basis: Basis, width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> MachinePlan:
    """``width`` counts the members of the basis."""
    if basis is Basis.COLUMNS:
        return _primal_plan(Route.NEWTON, width, shape, _COLUMNS_TOL_SHARE * task.tol, False)
    if basis is Basis.FEATURES:
        return _plan_for_features(width, shape, conditioning, task, costs)
    if _is_small(shape, task):
        return MachinePlan(Route.DIRECT)
    single = conditioning.is_benign and task.tol >= _SINGLE_DUAL_TOL
    block_rows = _KERNEL_BLOCK_ROWS if task.loss.is_quadratic else _HINGE_BLOCK_ROWS
    return MachinePlan(Route.BLOCKS, FLOAT32 if single else FLOAT64, block_rows)
