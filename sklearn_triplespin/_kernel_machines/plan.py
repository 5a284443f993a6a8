"""How to solve for a basis: pure functions from shapes, costs and statistics to a plan.

Seconds are estimates for one thread, on the scale of _backend/costs.py. The counts of passes are
fitted to those of `make sweep` and of benchmarks/any_kernel.py.
"""

import math
from enum import Enum
from typing import NamedTuple

from .._backend.costs import Costs
from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.typing import DType
from .task import Route, Task

# The entries of any one large array that a solver holds: 512 MiB. The preconditioner of conjugate
# gradients takes up to 1.5 GiB in all.
HELD_ENTRIES = 2**26
# Those of the kernel matrix of a direct solve: 2 GiB.
_DIRECT_ENTRIES = 2**28
# The most rows whose features are multiplied into a whole Gram matrix.
_DIRECT_ROWS = 4096
# A large problem is solved directly up to this ratio of the kernel's diagonal to the ridge. More
# needs eigenvalues.
_DIRECT_CONDITION = 1e9
# Rows of a block: of the exact kernel, of that under a hinge, where most of them cost nothing,
# and of features. Larger blocks take fewer passes, and longer to solve.
_KERNEL_BLOCK_ROWS, _HINGE_BLOCK_ROWS, _FEATURE_BLOCK_ROWS = 1024, 2048, 768
# A block of features has up to this many times as many rows, where most of them cannot move.
MOST_GROWTH = 3
# Passes of blocks for one digit, where the ridge equals the kernel's diagonal; the power of that
# ratio by which they grow; and the most that a plan counts on.
_BLOCK_PASSES, _BLOCK_PASSES_POWER, _MOST_BLOCK_PASSES = 3.2, 0.25, 50
# Up to this ratio, a smooth kernel takes fewer.
_SMOOTH_CONDITION = 1e5
# The share of a pass that is left under a hinge.
_HINGE_SHARE = 0.5
# From this ratio on, a hinge's blocks need Newton's method.
_NEWTON_CONDITION = 50
# Below it, the last passes are cheap, and this share of tol steadies the scores of rare classes.
_HINGE_TOL_SHARE = 1 / 3
# The low-rank part of the preconditioner of conjugate gradients: the multiple of the ridge that it
# may leave, and its rank, at most and for each row.
RESIDUAL_RIDGES, _MOST_RANK, _RANK_PER_ROW = 2, 2048, 0.125
# The rows of a cell with its neighbours: usually, the fewest that help, the most, and for each row.
_SUPPORT, _LEAST_SUPPORT, _MOST_SUPPORT, _SUPPORT_PER_ROW = 1024, 384, 2048, 0.06
# The passes that conjugate gradients take for one digit.
_CONJUGATE_PASSES = 35
# Under a loss with corners, blocks suit so many features times the root of the condition, or more.
_CRAWL_WIDTH = 160
# The most features that are held at once, to multiply a block of them by itself.
_BLOCK_ENTRIES = 2**25
# The kernel stands in for a block's Gram matrix if there are this many features for each row.
_FEATURES_PER_ROW = 3
# Up to so many features, their Hessian is factorised. It takes up to 128 MiB.
_MOST_HESSIAN_WIDTH = 4096
# Hessians that Newton's method builds for each target of a hinge, and so many more for each digit
# of the ratio of the kernel's diagonal to the ridge.
_HINGE_HESSIANS, _HESSIANS_PER_DIGIT = 3, 1
# The most rows whose Hessian preconditions L-BFGS on features.
_SAMPLE_ROWS = 4096
# On inducing points, the rows for each point: at least and at most; and their share of all rows.
_LEAST_ROWS_PER_POINT, _MOST_ROWS_PER_POINT, _SAMPLE_SHARE = 5, 32, 0.04
# The passes of L-BFGS there: under a quadratic loss, and under others.
_QUADRATIC_PASSES, _OTHER_PASSES = 8, 24
# A loss with corners is solved in stages, which take so many times the passes and Hessians.
_CORNER_STAGES = 3
# Newton's method takes so many times fewer passes than L-BFGS.
_NEWTON_GAIN = 4
# Above this ratio of the kernel's diagonal to the ridge, single rows that a subsample misses have
# too much leverage, and Newton's method takes its place.
_SUBSAMPLE_CONDITION = 50
# The entries of an array with a row for each target of a group, and the fewest targets in one.
_GROUP_ENTRIES, _LEAST_GROUP = 2**20, 32
# float32 will do above this tol in the dual and that in the primal, up to this ratio of the
# kernel's diagonal to the ridge, and where its entries differ by this share of the diagonal.
_SINGLE_DUAL_TOL, _SINGLE_PRIMAL_TOL, _SINGLE_CONDITION, _SINGLE_CONTRAST = 1e-3, 1e-2, 1e3, 1e-3
# Below this ratio, the coefficients near the end of float32's range.
_LEAST_SINGLE_CONDITION = 1e-15
# X's own columns cost so little that they are solved to this share of tol.
_COLUMNS_TOL_SHARE = 0.01
# A Hessian of up to so many products costs nothing, so the error is brought to rounding.
_FEW_PRODUCTS, _ROUNDING = 2**26, 1e-11
# Under a loss with corners each digit takes several passes, so there it is brought to this.
_CORNERS_TOL = 1e-3


class Basis(Enum):
    """What the model is a combination of."""

    KERNEL = "the exact kernel"
    INDUCING_POINTS = "inducing points"
    FEATURES = "random features"
    COLUMNS = "the columns of X"


class Shape(NamedTuple):
    n_rows: int
    n_columns: int
    dtype: DType
    in_memory: bool
    # Seconds for one entry of the exact kernel.
    entry_cost: float
    # The share of the rows that are support vectors, where that was measured.
    support_share: float = 1.0


class Decay(NamedTuple):
    """What so many inducing points leave of a row's diagonal, as a share of it, and the power of
    their number by which that falls. The defaults stand for a kernel that was not measured."""

    rank: int = 1
    residual: float = 1.0
    power: float = 0.0
    # Of the kernel between two different rows, over the square of its diagonal.
    mean_square: float = 1.0

    def residual_at(self, rank: int) -> float:
        return self.residual * min(self.rank / rank, 1) ** self.power

    def rank_for(self, residual: float) -> int:
        """Or more than there can be rows."""
        if self.residual <= residual:
            return self.rank
        if not (self.power > 0 and residual > 0):
            return 2**62
        return int(self.rank * math.exp(min(math.log(self.residual / residual) / self.power, 30)))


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
    decay: Decay = Decay()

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
    # For blocks of the exact kernel: the share of tol that they aim at.
    tol_share: float = 1.0
    # For conjugate gradients: the most rank of the preconditioner's low-rank part.
    rank: int = 0
    # The targets that are solved at once.
    group_size: int = HELD_ENTRIES
    # For the primal: its own tol, the Hessians to hold at once, and the rows that stand for all.
    tol: float = 0.0
    n_hessians: int = 1
    sample_rows: int = _SAMPLE_ROWS


def is_small(shape: Shape, task: Task) -> bool:
    return shape.n_rows <= task.direct_rows


def _digits(task: Task) -> float:
    return max(math.log10(1 / max(task.tol, 1e-16)), 1)


def _block_passes(conditioning: Conditioning, task: Task) -> float:
    condition = max(conditioning.condition, 1)
    passes = _BLOCK_PASSES * condition**_BLOCK_PASSES_POWER
    if condition <= _SMOOTH_CONDITION:  # only what one block cannot show takes many passes
        missed = conditioning.decay.residual_at(_KERNEL_BLOCK_ROWS) * condition
        passes = min(passes, _BLOCK_PASSES * (2 + missed**0.5))
    return passes * _digits(task)


def _entry_seconds(shape: Shape, task: Task, costs: Costs, single: bool) -> float:
    """For an entry of the kernel and its products with all targets."""
    seconds = shape.entry_cost + len(task.alphas) * costs.gram_flop
    return seconds if single else 2 * seconds


def _direct_seconds(n: int, entry_cost: float, task: Task, costs: Costs) -> float:
    """In float64. A hinge takes several factors, but of fewer rows, for each target."""
    n_factors = len(set(task.alphas.tolist())) if task.loss.is_quadratic else len(task.alphas) / 4
    return n**2 * (entry_cost + n_factors * (n / 3 * costs.gram_flop + costs.factor_entry))


def _preconditioner_rank(shape: Shape, conditioning: Conditioning) -> int:
    n, needed = shape.n_rows, conditioning.decay.rank_for(RESIDUAL_RIDGES / conditioning.condition)
    return max(min(2 * needed, _MOST_RANK, int(_RANK_PER_ROW * n), HELD_ENTRIES // n), 1)


def _support_rows(n_rows: int) -> int:
    wanted = min(max(int(_SUPPORT_PER_ROW * n_rows), _SUPPORT), _MOST_SUPPORT)
    return min(wanted, HELD_ENTRIES // n_rows)


def _exact_options(
    shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> dict[Route, float]:
    """The seconds of each route that fits in memory."""
    n, is_quadratic = shape.n_rows, task.loss.is_quadratic
    block = _KERNEL_BLOCK_ROWS * (shape.entry_cost + _KERNEL_BLOCK_ROWS / 3 * costs.gram_flop)
    row = n * _entry_seconds(shape, task, costs, conditioning.is_benign) + block
    share = 1 if is_quadratic else min(shape.support_share, _HINGE_SHARE)
    passes = _block_passes(conditioning, task) * share
    options = {Route.BLOCKS: passes * n * row}
    if not is_quadratic:
        if conditioning.condition >= _NEWTON_CONDITION:
            factors = _direct_seconds(_HINGE_BLOCK_ROWS, 0.0, task, costs) / _HINGE_BLOCK_ROWS
            options[Route.BLOCKS] += passes * n * factors * share
        return options
    if n**2 <= _DIRECT_ENTRIES and conditioning.condition <= _DIRECT_CONDITION:
        options[Route.DIRECT] = _direct_seconds(n, shape.entry_cost, task, costs)
    support, rank = _support_rows(n), _preconditioner_rank(shape, conditioning)
    if support >= _LEAST_SUPPORT and task.alphas.min() == task.alphas.max():
        setup = (2 * rank + 5 * support) * (rank + support / 3) * costs.gram_flop
        passes = _CONJUGATE_PASSES * _digits(task)
        products = passes * n * _entry_seconds(shape, task, costs, single=False)
        options[Route.CONJUGATE_GRADIENTS] = n * (setup + products)
    return options


def exact_seconds(shape: Shape, conditioning: Conditioning, task: Task, costs: Costs) -> float:
    return min(_exact_options(shape, conditioning, task, costs).values())


def inducing_sample_rows(width: int, shape: Shape) -> int:
    """The rows whose Hessian stands for all, for so many inducing points."""
    wanted = min(int(_SAMPLE_SHARE * shape.n_rows), _MOST_ROWS_PER_POINT * width)
    return min(max(wanted, _LEAST_ROWS_PER_POINT * width, _SAMPLE_ROWS), shape.n_rows)


def _inducing_options(
    width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> dict[Route, float]:
    n, sample_rows = shape.n_rows, inducing_sample_rows(width, shape)
    n_hessians, passes = 1.0, _QUADRATIC_PASSES * _digits(task)
    if not task.loss.is_quadratic:
        n_hessians += _HINGE_HESSIANS * len(task.alphas) * min(shape.support_share, _HINGE_SHARE)
        passes = _OTHER_PASSES * _digits(task)
    if task.loss.has_corners:
        n_hessians, passes = _CORNER_STAGES * n_hessians, _CORNER_STAGES * passes
    hessian_row = 2 * n_hessians * width**2 * costs.gram_flop
    one_pass = 2 * n * width * _entry_seconds(shape, task, costs, single=False)
    drawing = sample_rows * width**2 * costs.gram_flop
    options = {Route.NEWTON: drawing + n * hessian_row + passes / _NEWTON_GAIN * one_pass}
    if conditioning.condition <= _SUBSAMPLE_CONDITION:
        options[Route.QUASI_NEWTON] = drawing + sample_rows * hessian_row + passes * one_pass
    return options


def inducing_seconds(
    width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> float:
    return min(_inducing_options(width, shape, conditioning, task, costs).values())


def _plan_for_kernel(
    shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> MachinePlan:
    options = _exact_options(shape, conditioning, task, costs)
    route = Route.DIRECT if is_small(shape, task) else min(options, key=options.__getitem__)
    if route is Route.CONJUGATE_GRADIENTS:
        rank = _preconditioner_rank(shape, conditioning)
        return MachinePlan(route, block_rows=_support_rows(shape.n_rows), rank=rank)
    single = route is Route.BLOCKS and conditioning.is_benign and task.tol >= _SINGLE_DUAL_TOL
    is_squared_hinge = not (task.loss.is_quadratic or task.loss.has_corners)
    block_rows = _HINGE_BLOCK_ROWS if is_squared_hinge else _KERNEL_BLOCK_ROWS
    plan = MachinePlan(route, FLOAT32 if single else FLOAT64, block_rows)
    ends_quickly = not task.loss.is_quadratic and conditioning.condition < _NEWTON_CONDITION
    return plan._replace(tol_share=_HINGE_TOL_SHARE) if ends_quickly else plan


def _primal_plan(route: Route, width: int, shape: Shape, task: Task, single: bool) -> MachinePlan:
    tol, single = task.tol, single and not task.loss.has_corners
    if (shape.n_rows + width) * width**2 <= _FEW_PRODUCTS:
        tol = min(tol, _CORNERS_TOL if task.loss.has_corners else _ROUNDING)
    has_hessians = route is Route.NEWTON or width <= _MOST_HESSIAN_WIDTH
    return MachinePlan(
        route,
        FLOAT32 if single and tol >= _SINGLE_PRIMAL_TOL else FLOAT64,
        tol=tol,
        n_hessians=HELD_ENTRIES // (min(width, _MOST_HESSIAN_WIDTH) ** 2 if has_hessians else 1),
        sample_rows=min(_SAMPLE_ROWS, max(HELD_ENTRIES // width, 1)),
    )


def _kernel_stands_in(width: int, shape: Shape, conditioning: Conditioning, costs: Costs) -> bool:
    """For the products of a block's features."""
    is_close = conditioning.is_benign and width >= _FEATURES_PER_ROW * _FEATURE_BLOCK_ROWS
    is_cheaper = shape.entry_cost < width * costs.gram_flop / 2
    too_wide = width * _FEATURE_BLOCK_ROWS * MOST_GROWTH > _BLOCK_ENTRIES
    return (is_close and is_cheaper) or too_wide


def _feature_options(
    width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> dict[Route, float]:
    """The seconds of each route that suits rows in memory."""
    n, passes = shape.n_rows, _block_passes(conditioning, task)
    single = conditioning.is_benign and shape.dtype == FLOAT32
    flop, share = (
        costs.gram_flop / (2 if single else 1),
        1 if task.loss.is_quadratic else _HINGE_SHARE,
    )
    entry = (
        shape.entry_cost if _kernel_stands_in(width, shape, conditioning, costs) else width * flop
    )
    block = share * _FEATURE_BLOCK_ROWS * (entry + _FEATURE_BLOCK_ROWS * flop)
    options = {Route.BLOCKS: share * passes * n * (2 * width * costs.feature_entry + block)}
    if width <= min(_MOST_HESSIAN_WIDTH, n):
        digits = math.log10(max(conditioning.condition, 1))
        per_target = _HINGE_HESSIANS + _HESSIANS_PER_DIGIT * digits
        per_target *= _CORNER_STAGES if task.loss.has_corners else 1
        n_hessians = 1 if task.loss.is_quadratic else per_target * len(task.alphas)
        options[Route.NEWTON] = n_hessians * (n + width / 3) * width**2 * flop
    if n * width <= _BLOCK_ENTRIES and n <= _DIRECT_ROWS:
        options[Route.DIRECT] = _direct_seconds(n, width * costs.gram_flop, task, costs)
    # Without a ridge, the variables cross a wide box only a little in each pass.
    crawls = task.loss.has_corners and conditioning.condition >= (width / _CRAWL_WIDTH) ** 2
    if len(options) > 1 and (passes > _MOST_BLOCK_PASSES or crawls):
        del options[Route.BLOCKS]
    if Route.DIRECT in options and is_small(shape, task):  # it is also more accurate
        options.pop(Route.BLOCKS, None)
    return options


def _plan_for_features(
    width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> MachinePlan:
    single = conditioning.is_benign and shape.dtype == FLOAT32
    if shape.in_memory and task.has_dual:
        options = _feature_options(width, shape, conditioning, task, costs)
        route = min(options, key=options.__getitem__)
    else:  # blocks of chunks would have to take turns
        route = Route.NEWTON if width <= _MOST_HESSIAN_WIDTH else Route.QUASI_NEWTON
    if route in (Route.NEWTON, Route.QUASI_NEWTON):
        return _primal_plan(route, width, shape, task, single)
    return MachinePlan(
        route,
        FLOAT32 if single and route is Route.BLOCKS and task.tol >= _SINGLE_DUAL_TOL else FLOAT64,
        block_rows=_FEATURE_BLOCK_ROWS,
        kernel_for_blocks=_kernel_stands_in(width, shape, conditioning, costs),
    )


def choose_plan(
    basis: Basis, width: int, shape: Shape, conditioning: Conditioning, task: Task, costs: Costs
) -> MachinePlan:
    """``width`` counts the members of the basis."""
    if basis is Basis.COLUMNS:
        stricter = task._replace(tol=_COLUMNS_TOL_SHARE * task.tol)
        plan = _primal_plan(Route.NEWTON, width, shape, stricter, False)
    elif basis is Basis.INDUCING_POINTS:
        options = _inducing_options(width, shape, conditioning, task, costs)
        route = min(options, key=options.__getitem__)
        plan = _primal_plan(route, width, shape, task, False)
    elif basis is Basis.FEATURES:
        plan = _plan_for_features(width, shape, conditioning, task, costs)
    else:
        plan = _plan_for_kernel(shape, conditioning, task, costs)
    n, is_primal = shape.n_rows, plan.route in (Route.NEWTON, Route.QUASI_NEWTON)
    group_size = max(_GROUP_ENTRIES // max(width, n if shape.in_memory else 0), _LEAST_GROUP)
    # Each group factorises anew, and its arrays need be no smaller than the factor.
    if plan.route is not Route.BLOCKS:
        side = min(width, _MOST_HESSIAN_WIDTH) if is_primal else n
        group_size = max(group_size, side**2 // (4 * n))
    return plan._replace(group_size=group_size)
