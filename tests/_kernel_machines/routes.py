"""Takes small data down the routes of large data."""

import numpy as np

from sklearn_triplespin._kernel_machines.fit import Strategy
from sklearn_triplespin._kernel_machines.plan import MachinePlan
from sklearn_triplespin._kernel_machines.task import Route

# Several blocks, several groups of targets, and a preconditioner that misses rows.
SMALL_PARTS = {"block_rows": 55, "n_hessians": 2, "sample_rows": 100, "rank": 20}


def fit_by(route, model, X, y, sample_weight=None, dtype=np.float64, choice=None, **fields):
    """Fits as ``fit`` does, but by a plan with this route, and checks that it ran."""
    plan = MachinePlan(route, np.dtype(dtype), tol=model.tol, **SMALL_PARTS | fields)
    if route is Route.QUASI_NEWTON:
        plan = plan._replace(n_hessians=100)
    with model._fitting():
        found = model._fit(X, y, sample_weight, Strategy(choice, lambda *facts: plan))
    assert found.route is route
    return model
