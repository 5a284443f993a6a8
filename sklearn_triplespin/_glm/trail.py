"""What one fit leaves to the next, which has the same rows and a weaker penalty."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._optimize.newton import Result, minimize
from .._optimize.options import Options
from .._optimize.plan import Exact, Preconditioner, Sketched, Solver
from .._optimize.problem import Inverse
from .._utils.typing import Array
from .hessians import BlockHessian
from .penalty import L2Penalty
from .plan import choose_plan
from .preconditioners import PerClass, Shared
from .problem import LinearProblem
from .proximal import Kept
from .rows import Evaluation, Rows
from .solve import is_strong


class _Keeping(NamedTuple):
    """Keeps the Gram matrix of each block. It lacks the penalty, so it suits any."""

    way: Exact | Sketched
    grams: dict[Any, Array]
    reuses: bool

    def invert(self, hessian: BlockHessian) -> Inverse:
        # Folds may differ in their classes, and each class may have its own block.
        block = type(hessian), len(hessian.point.x), getattr(hessian.weigh, "args", ())
        gram = self.grams.get(block) if self.reuses else None
        if gram is None or gram.itemsize < hessian.rows.dtype.itemsize:
            gram = self.grams[block] = self.way.gram(hessian)
        inverse = hessian.invert(gram.copy("F"))
        return inverse._replace(
            gives_steps=inverse.gives_steps and not self.reuses,
            n_rows=self.way.size if isinstance(self.way, Sketched) else hessian.n_rows,
            sketched=isinstance(self.way, Sketched),
        )


def _keeping(way: Preconditioner, grams: dict[Any, Array], reuses: bool) -> Preconditioner:
    if isinstance(way, PerClass | Shared):
        return type(way)(_keeping(way.block, grams, reuses))
    return _Keeping(way, grams, reuses) if isinstance(way, Exact | Sketched) else way


@dataclass
class Trail:
    """It serves one problem along a path of penalties."""

    # For a penalty with an L1 part.
    kept: Kept = field(default_factory=Kept)
    # For an L2 penalty: the last Gram matrices, and the loss at the last optimum.
    grams: dict[Any, Array] = field(default_factory=dict)
    _last: Evaluation | None = None

    def solve(
        self, rows: Rows, penalty: L2Penalty, starts: list[Array], solver: Solver, options: Options
    ) -> tuple[Array, Result, Solver]:
        """As the function ``solve``, but a fit starts from the last optimum. A Newton step from
        there extrapolates along the path."""
        strong = is_strong(penalty, rows)
        plan = choose_plan(rows, solver, options.sketch_size, penalised=strong)
        if corrected := plan.solver is Solver.SKETCH_CG:  # which makes up for an old Gram matrix
            opening = plan.ladder[0] if self.grams else plan.opening
            plan = plan._replace(
                opening=_keeping(opening, self.grams, reuses=True),
                ladder=[_keeping(way, self.grams, reuses=False) for way in plan.ladder],
                quasi_newton=plan.quasi_newton and not self.grams,
            )
        problem = LinearProblem(rows, penalty, options.sketcher, strong and corrected)
        last = self._last or rows.evaluate(rows.loss.project(starts[0]))
        result = minimize(problem, problem.point(last), plan, options)
        self._last = result.point.cache
        return result.point.x, result, plan.solver if result.sketched else Solver.EXACT
