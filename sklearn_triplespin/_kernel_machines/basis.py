"""What a model is made of: pure functions from shapes, costs and measured errors to a basis."""

import math
from typing import NamedTuple

from .._backend.costs import Costs
from .._structured import block_size
from .plan import (
    HELD_ENTRIES,
    Basis,
    Conditioning,
    Shape,
    exact_seconds,
    inducing_seconds,
    is_small,
)
from .task import Task

# The features of n_components="auto". On Fashion-MNIST, twice as many gain 0.003 at most.
AUTO_WIDTH = 32768
# The most inducing points. Their factor takes 128 MiB.
MOST_INDUCING_POINTS = 4096
# So many cost little, and help where y has more fine detail than the kernel expects.
FEWEST_INDUCING_POINTS = 512
# They are as good as the exact kernel if they leave this share of the ridge of a row's diagonal:
# under a quadratic loss, and under others. As a Gaussian process, the test error grows by as much.
_QUADRATIC_RESIDUAL, _OTHER_RESIDUAL = 1e-3, 1e-2
# A smaller tol than this asks for a smaller share in proportion.
_USUAL_TOL = 0.1
# Otherwise they beat features if they leave less than this share of the diagonal, and so many of
# them are affordable.
_USEFUL_RESIDUAL, _USEFUL_POINTS = 0.05, 2048
# A pass of the exact kernel may cost so many times as much as one of features: always, at most,
# and for each unit of the relative error that an approximation would have.
_LEAST_ALLOWANCE, _MOST_ALLOWANCE, _ALLOWANCE_PER_ERROR = 2, 16, 20
# Seconds in which the exact kernel is simply taken, and the factor by which it may be slower than
# inducing points that should be as good.
_QUICK_SECONDS, _INDUCING_GAIN = 0.4, 3
# Seconds that the whole Gram matrix of a small problem may take.
_DIRECT_SECONDS = 2.0
# Up to this ratio of the kernel's trace to the ridge, or to its typical eigenvalue, its matrix
# gives five digits.
_RESOLVED = 1e11
# Up to this ratio of the linear kernel's diagonal to the ridge, blocks converge quickly.
_BLOCKS_CONDITION = 1e5
# What a hinge takes under the linear kernel: Hessians for each target, or passes of the kernel.
_COLUMN_HESSIANS, _COLUMN_PASSES = 10, 4
# Up to so many rows, a loss with corners is quick on the linear kernel's matrix.
_FEW_CORNER_ROWS = 1000


class BasisChoice(NamedTuple):
    basis: Basis
    reason: str
    # The most members of the basis, unless they are the rows or the columns.
    width: int = 0


def enough_residual(conditioning: Conditioning, task: Task) -> float:
    """What inducing points may leave, as a share of the kernel's diagonal."""
    share = _QUADRATIC_RESIDUAL if task.loss.is_quadratic else _OTHER_RESIDUAL
    share *= min(task.tol / _USUAL_TOL, 1)
    return share * min(1 / conditioning.condition, conditioning.contrast)


def without_constant_columns(shape: Shape, n_varying: int, costs: Costs) -> Shape:
    """They cost time, but are not to change the model."""
    fixed = (costs.fused_entry + costs.fused_exponential) / costs.squared_gap_feature
    share = (fixed + n_varying) / (fixed + shape.n_columns)
    return shape._replace(n_columns=n_varying, entry_cost=share * shape.entry_cost)


def _cost_over_features(shape: Shape, costs: Costs) -> float:
    """Of a pass of the exact kernel. Features are made twice, and cost a whole block at least."""
    n = block_size(shape.n_columns)
    block = 3 * n * math.log2(n) * shape.dtype.itemsize * costs.butterfly_byte
    return shape.n_rows * shape.entry_cost / (2 * (AUTO_WIDTH * costs.feature_entry + block))


def prefers_columns(shape: Shape, conditioning: Conditioning, task: Task, costs: Costs) -> bool:
    """To the matrix of the linear kernel. That can be quicker, where X is wide or each target
    needs its own Hessians. But it adds up columns in all units, and so loses the small ones."""
    n, d, n_targets = shape.n_rows, shape.n_columns, len(task.alphas)
    if not task.has_dual:
        return True
    if d > n and d * n_targets > HELD_ENTRIES:
        return False
    is_cheap = shape.in_memory and _cost_over_features(shape, costs) <= _LEAST_ALLOWANCE
    is_resolved = min(conditioning.condition, conditioning.spread) * n <= _RESOLVED
    if not (is_resolved and (is_cheap or is_small(shape, task))):
        return True
    if task.loss.is_quadratic:
        return d <= n or not is_small(shape, task)
    # Corners take the columns many passes, and a small problem keeps its support vectors.
    if d > n or (
        task.loss.has_corners
        and n <= _FEW_CORNER_ROWS
        and conditioning.condition <= _BLOCKS_CONDITION
    ):
        return False
    if not is_small(shape, task) and conditioning.condition > _BLOCKS_CONDITION:
        return True
    hessians = _COLUMN_HESSIANS * n_targets * (n + d / 3) * d**2 * costs.gram_flop
    return hessians < n**2 * (_COLUMN_PASSES * shape.entry_cost + n_targets * costs.box_entry)


def is_too_slow_to_measure(shape: Shape, n_entries: int) -> bool:
    """Whether both the whole kernel matrix and so many of its entries would take long, as by
    quadrature."""
    return min(shape.n_rows**2, n_entries) * shape.entry_cost > _DIRECT_SECONDS


def is_quick_exactly(shape: Shape, conditioning: Conditioning, task: Task, costs: Costs) -> bool:
    """Whether the errors of the approximations are not even worth measuring."""
    if is_small(shape, task):
        return shape.n_rows**2 * shape.entry_cost <= _DIRECT_SECONDS
    return exact_seconds(shape, conditioning, task, costs) <= _QUICK_SECONDS


def choose_basis(
    shape: Shape, conditioning: Conditioning, task: Task, costs: Costs, has_features: bool
) -> BasisChoice:
    """For ``n_components="auto"``, once ``conditioning.decay`` has been measured."""
    decay, enough = conditioning.decay, enough_residual(conditioning, task)
    over_features = _cost_over_features(shape, costs)
    # So many points cost as much as the exact kernel is always allowed to.
    affordable = _LEAST_ALLOWANCE * shape.n_rows / over_features / 2
    most = max(min(MOST_INDUCING_POINTS, int(affordable), shape.n_rows // 4), 1)
    if (needed := decay.rank_for(enough)) <= most:
        width = max(needed, FEWEST_INDUCING_POINTS)
        expected = width if decay.power else needed  # the kernel's rank may be no higher
        seconds = _INDUCING_GAIN * inducing_seconds(expected, shape, conditioning, task, costs)
        if task.has_dual and exact_seconds(shape, conditioning, task, costs) <= seconds:
            return BasisChoice(Basis.KERNEL, "inducing points would save little time")
        reason = f"they leave under {enough:.1g} of the kernel's diagonal"
        return BasisChoice(Basis.INDUCING_POINTS, reason, min(2 * width, most))

    residual = decay.residual_at(most)
    if (residual <= _USEFUL_RESIDUAL and most >= _USEFUL_POINTS) or not has_features:
        error = residual * conditioning.condition
        reason = f"they leave {residual:.1g} of the kernel's diagonal"
        other = BasisChoice(Basis.INDUCING_POINTS, reason, most)
    else:
        error = (AUTO_WIDTH * decay.mean_square) ** -0.5
        other = BasisChoice(Basis.FEATURES, f"their relative error is {error:.1g}", AUTO_WIDTH)
    allowance = min(max(_ALLOWANCE_PER_ERROR * error, _LEAST_ALLOWANCE), _MOST_ALLOWANCE)
    is_last_resort = residual > _USEFUL_RESIDUAL and not has_features
    if task.has_dual and (over_features <= allowance or is_last_resort):
        return BasisChoice(Basis.KERNEL, "it is more accurate, at a cost near that of features")
    return other._replace(reason=f"the exact kernel is too slow, and {other.reason}")
