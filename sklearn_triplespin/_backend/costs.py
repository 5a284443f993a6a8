"""The machine constants by which routes, solvers and searches are chosen.

They are fixed numbers, never read from a clock, so that one seed gives one result. Only their
ratios matter. ``python -m benchmarks costs`` measures them again.
"""

from dataclasses import dataclass

from . import costs_search, costs_solver, costs_transform


@dataclass(frozen=True)
class Costs(costs_transform.TransformCosts, costs_solver.SolverCosts, costs_search.SearchCosts):
    """The defaults are those of the native back end."""


NATIVE_COSTS = Costs()
NUMPY_COSTS = Costs(**costs_transform.IN_NUMPY, **costs_solver.IN_NUMPY, **costs_search.IN_NUMPY)
