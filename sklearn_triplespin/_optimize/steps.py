"""Newton directions, and when a model of the Hessian is renewed or enlarged."""

import math
from typing import NamedTuple

from .conjugate_gradients import Direction, conjugate_gradients, inner
from .problem import Model, Point, Problem

SOLVERS = ("sketch-cg", "sketch", "exact")


class Plan(NamedTuple):
    solver: str
    # Rows of the sketch; None for the exact Hessian.
    size: int | None
    # A sketch that stalls doubles up to this size, and is then replaced by the exact
    # Hessian. 0 keeps its size.
    largest: int = 0
    # The time to build a model, in Hessian products.
    model_cost: float = 0.0
    # Whether to try a diagonal first, until it has cost as much as a model would.
    diagonal_first: bool = False


def sketch_plan(
    solver: str, sketch_size: int | None, n_rows: int, width: int, n_chunks: int = 1
) -> Plan:
    """The sizes for a Hessian whose square root is ``n_rows`` by ``width``.

    Each chunk makes a whole sketch, so an automatic one stays smaller than a chunk.
    """
    if solver == "exact":
        return Plan(solver, None)
    if sketch_size is not None:
        # Far more rows than the square root has would only cost time.
        return Plan(solver, sketch_size if sketch_size <= max(4 * n_rows, 1024) else None)
    chunk_rows = -(-n_rows // n_chunks)
    # The size at which the Gram matrix costs about as much as sketching does.
    balanced = min(120 * n_rows // width, 32 * width, chunk_rows // 4)
    size = max(balanced, (4 if solver == "sketch" else 3) * width, 16)
    return Plan(solver, size if size < chunk_rows else None, chunk_rows)


class Stepper:
    """Gives each step's direction."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan, self.size = problem, plan, plan.size
        self.model: Model | None = None
        self._spent, self._rate, self._distrusted = 0, 0.0, False
        self._decrement = self._gap = math.inf
        self._shortfall = 1.0

    def _is_stale(self, target: float) -> bool:
        cost = self.plan.model_cost
        if self._distrusted or self.plan.solver != "sketch-cg":
            return cost < math.inf
        # Renewing once the products have cost as much is never twice the best policy.
        if self._spent < cost or self._rate <= 0.4:
            return False
        # But the old model may reach the target before a new one has paid for itself.
        return self._spent >= 2 * cost or self._gap * min(self._rate, 1) ** cost > target

    def _grow(self) -> None:
        if self.size is not None and self.plan.largest:
            self.size = 2 * self.size if 2 * self.size < self.plan.largest else None

    def direction(self, point: Point, target: float) -> Direction:
        """A direction that aims to leave a gap of ``target``, and no less."""
        fresh = self.model is None or self._is_stale(target)
        if fresh or self.model is None:
            diagonal = self.model is None and self.plan.diagonal_first
            self.model = None  # frees its factor first
            self.model = self.problem.model(point, 0 if diagonal else self.size)
            self._spent, self._distrusted = 0, False
        model = self.model
        solved = model.solve(point.gradient)
        estimate = inner(point.gradient, solved)

        if model.bounded_step is not None:
            direction = Direction(model.bounded_step)
        elif model.complete and self.plan.solver != "sketch-cg":
            direction = Direction(-solved)
        else:
            tolerance = _forcing(estimate * self._shortfall, abs(point.value), target)
            # A model due for renewal is not worth many more products.
            limit = int(min(max(self.plan.model_cost, 100 if fresh else 15), 1000))
            direction = conjugate_gradients(
                self.problem, point, model.solve, -solved, tolerance, limit
            )
            self._spent += direction.n_products
            self._rate = direction.rate

        decrement = -inner(point.gradient, direction.vector)
        slow = direction.rate > 0.7 if direction.n_products else decrement > 0.5 * self._decrement
        if fresh and model.complete and slow:
            self._grow()
        self._decrement = decrement
        self._shortfall = max(decrement / estimate, 1) if estimate > 0 else 1
        return direction

    def distrust(self) -> None:
        """After a step that made no progress: the next model is fresh, and larger."""
        self._distrusted = True
        self._grow()

    def gap(self, point: Point) -> float:
        """Half the squared Newton decrement, by the last model and its last error."""
        assert self.model is not None
        self._gap = self._shortfall * inner(point.gradient, self.model.solve(point.gradient)) / 2
        return self._gap


def _forcing(decrement: float, value: float, target: float) -> float:
    """How far to cut the residual: as far as the quadratic model can be trusted."""
    if not decrement > 0 or not value > 0:
        return 0.1
    trusted = math.sqrt(decrement / value)
    enough = 0.5 * math.sqrt(2 * target / decrement) if decrement > 2 * target else 0.1
    return min(max(trusted, enough, 1e-4), 0.3)
