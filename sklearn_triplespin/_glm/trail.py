"""What one fit leaves to the next, which has the same rows and a weaker penalty."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._optimize.newton import Result, minimize
from .._optimize.options import Options
from .._optimize.plan import Exact, Preconditioner, Sketched, Solver
from .._optimize.problem import Inverse, Point
from .._utils.typing import Array
from .hessians import BlockHessian
from .penalty import L2Penalty
from .plan import choose_plan
from .preconditioners import PerClass, Shared
from .problem import LinearProblem
from .proximal import Kept
from .rows import Evaluation, Rows
from .solve import _SUBSAMPLING_STRENGTH, solve


class _Keeping(NamedTuple):
    """Keeps the Gram matrix of each block. It lacks the penalty, so it suits any."""

    way: Exact | Sketched
    grams: dict[Any, Array]
    reuses: bool

    def invert(self, hessian: BlockHessian) -> Inverse:
        block = getattr(hessian.weigh, "args", ())  # the class, where each has its own
        gram = self.grams.get(block) if self.reuses else None
        if gram is None or gram.itemsize < hessian.rows.dtype.itemsize:
            gram = self.grams[block] = self.way.gram(hessian)
        inverse = hessian.invert(gram.copy("F"))
        sketched = isinstance(self.way, Sketched)
        return inverse._replace(
            gives_steps=inverse.gives_steps and not self.reuses,
            n_rows=self.way.size if isinstance(self.way, Sketched) else hessian.n_rows,
            sketched=sketched,
        )


def _keeping(way: Preconditioner, grams: dict[Any, Array], reuses: bool) -> Preconditioner:
    if isinstance(way, PerClass | Shared):
        return type(way)(_keeping(way.block, grams, reuses))
    return _Keeping(way, grams, reuses) if isinstance(way, Exact | Sketched) else way


class _Resumed(LinearProblem):
    def resume(self, at: Evaluation) -> Point:
        """Without a pass over the rows, for only the penalty has changed."""
        return self._point(at)


@dataclass
class Trail:
    """It serves one problem along a path of penalties."""

    # For a penalty with an L1 part.
    kept: Kept = field(default_factory=Kept)
    # For an L2 penalty: the loss at the last optimum, and the last Gram matrices.
    _last: Evaluation | None = None
    _grams: dict[Any, Array] = field(default_factory=dict)

    def solve(
        self, rows: Rows, penalty: L2Penalty, starts: list[Array], solver: Solver, options: Options
    ) -> tuple[Array, Result, Solver]:
        """As the function ``solve``, but all fits after the first go on from the last."""
        if self._last is None:
            found = solve(rows, penalty, starts, solver, options)
        else:
            found = self._resume(self._last, rows, penalty, solver, options)
        self._last = found[1].point.cache
        return found

    def _resume(
        self, last: Evaluation, rows: Rows, penalty: L2Penalty, solver: Solver, options: Options
    ) -> tuple[Array, Result, Solver]:
        """From the last optimum, a Newton step extrapolates along the path."""
        strong = (
            penalty.strengths[: rows.columns.n_features].min() * rows.n_rows > _SUBSAMPLING_STRENGTH
        )
        plan = choose_plan(rows, solver, options.sketch_size, penalised=strong)
        if corrected := plan.solver is Solver.SKETCH_CG:  # which makes up for an old Gram matrix
            opening = plan.ladder[0] if self._grams else plan.opening
            plan = plan._replace(
                opening=_keeping(opening, self._grams, reuses=True),
                ladder=[_keeping(way, self._grams, reuses=False) for way in plan.ladder],
                quasi_newton=plan.quasi_newton and not self._grams,
            )
        problem = _Resumed(rows, penalty, options.sketcher, strong and corrected)
        result = minimize(problem, problem.resume(last), plan, options)
        return result.point.x, result, plan.solver if result.sketched else Solver.EXACT
