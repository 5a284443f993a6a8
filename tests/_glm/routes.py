"""Takes small data down the routes of large data, by planners that name them."""

import numpy as np
import scipy.sparse as sp

from sklearn_triplespin._glm.plan import Planner
from sklearn_triplespin._glm.preconditioners import PerClass
from sklearn_triplespin._optimize.plan import Exact, Sketched


class InFloat32(Planner):
    """Dense rows work in float32."""

    def dtype(self, rows):
        return np.dtype(np.float32) if rows.n_entries is None else rows.dtype


class ByClass(Planner):
    """No Hessian over all classes is factorised."""

    def newton(self, rows, penalised):
        plan = super().newton(rows, penalised)
        if rows.loss.n_scores == 1 or not isinstance(plan.initial, Exact | Sketched):
            return plan
        renewals = [PerClass(block) for block in plan.renewals]
        return plan._replace(initial=renewals[0], renewals=renewals)


class Large(InFloat32, ByClass):
    pass


def fit_by(planner, model, X, y, sample_weight=None):
    """Fits as ``fit`` does, but by this class of planner. Returns the route of each step."""
    return model._fit(X, y, sample_weight, planner).results[0].routes


def fit_as_large(model, X, y, sample_weight=None):
    routes = fit_by(Large, model, X, y, sample_weight)
    if len(model.classes_) > 2:
        assert not {"exact", "sketched"} & set(routes)
    return model


def fit_as(size, model, X, y):
    """``size`` is "small", "large" or "sparse"."""
    if size == "large":
        return fit_as_large(model, X, y)
    return model.fit(sp.csr_array(X) if size == "sparse" else X, y)


def fit_by_model(kind, model, X, y, planner=Planner):
    """Under an L1 penalty, by quadratic models of this kind alone."""

    class OneKind(planner):
        def model(self, rows, working, level):
            return super().model(rows, working, level)._replace(kind=kind)

    assert set(fit_by(OneKind, model, X, y)) == {kind.value}
    return model
