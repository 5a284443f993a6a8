"""LogisticRegression's arguments, of any supported release, as the objective they state."""

import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import sklearn

from .._optimize.plan import SOLVERS
from .._utils.parameters import check_bool, check_choice, check_int, check_real
from .._utils.typing import Array

# These pick an algorithm in scikit-learn, and leave the choice to us.
THEIR_SOLVERS = (
    "lbfgs",
    "liblinear",
    "newton-cd",
    "newton-cd-gram",
    "newton-cg",
    "newton-cholesky",
    "sag",
    "saga",
)
MULTI_CLASS = ("auto", "ovr", "multinomial")
# From 1.10, LogisticRegressionCV counts class_weight in its scores, and its default grid is one of
# alphas. The same call means different things before and after, so we follow the installed release.
SKLEARN_1_10 = tuple(int(part) for part in sklearn.__version__.split(".")[:2]) >= (1, 10)
# The powers of ten between which a count of values of C is spread, as in scikit-learn.
_C_POWERS = -4, 4
# The default count, and one whose objectives alone might fill the memory.
_DEFAULT_COUNT, _MOST_CS = 10, 10**6


class Objective(NamedTuple):
    C: float
    l1_ratio: float
    intercept: bool
    # The intercept's L2 penalty over a coefficient's. Only liblinear has one.
    intercept_penalty: float
    multi_class: str
    liblinear: bool

    @property
    def free_intercept(self) -> bool:
        return self.intercept and not self.intercept_penalty

    def scheme(self, n_classes: int) -> str:
        """``multi_class`` where it makes a difference for so many classes, else "auto"."""
        if n_classes == 2:
            return "multinomial" if self.multi_class == "multinomial" else "auto"
        against_rest = self.multi_class == "ovr" or (self.liblinear and self.multi_class == "auto")
        return "ovr" if against_rest else "auto"


class Grid(NamedTuple):
    Cs: Array
    l1_ratios: Array
    # A row for each share of L1, and a column for each C.
    objectives: list[list[Objective]]
    # Whether the penalties were given as strengths, which are then what is averaged.
    by_alphas: bool

    def mean_C(self, places: Array) -> float:
        if self.by_alphas:
            return float(reciprocal(reciprocal(self.Cs[places]).mean()))
        return float(self.Cs[places].mean())


def reciprocal(values: Any) -> Any:
    """From C to alpha or back, where 0 and infinity stand for each other."""
    with np.errstate(divide="ignore"):
        return np.divide(1.0, values)


def _unless_deprecated(value: Any, default: Any) -> Any:
    """scikit-learn gives a parameter on its way out the default "deprecated"."""
    return default if isinstance(value, str) and value == "deprecated" else value


def _inverse_strength(C: Any, alpha: Any) -> float:
    C = check_real(_unless_deprecated(C, 1.0), "C", 0, ends="(]")
    alpha = check_real(alpha, "alpha", 0)
    if C != 1 and alpha != 1:
        raise ValueError(f"C={C} and alpha={alpha} both set the penalty. Leave one of them at 1.")
    return C / alpha if alpha else math.inf


def _l1_share(penalty: str, l1_ratio: Any) -> float:
    if l1_ratio is None and penalty == "elasticnet":
        raise ValueError("penalty='elasticnet' needs an l1_ratio from 0 to 1.")
    given = 0.0 if l1_ratio is None else check_real(l1_ratio, "l1_ratio", 0, 1, ends="[]")
    share = {"l1": 1.0, "l2": 0.0}.get(penalty, given)
    if given not in (0, share):
        warnings.warn(
            f"penalty={penalty!r} overrides l1_ratio={l1_ratio}. Leave penalty at its default.",
            stacklevel=5,
        )
    return share


def _objective(model: Any, C: float, l1_ratio: Any) -> Objective:
    penalty = _unless_deprecated(model.penalty, "auto")
    if penalty is None:
        C, penalty = math.inf, "auto"
    check_choice(penalty, "penalty, unless None,", ("auto", "l1", "l2", "elasticnet"))
    l1_ratio = _l1_share(penalty, l1_ratio)
    check_bool(_unless_deprecated(model.dual, False), "dual")
    scaling = check_real(
        _unless_deprecated(model.intercept_scaling, 1), "intercept_scaling", 1e-100
    )
    liblinear = check_choice(model.solver, "solver", ("auto", *SOLVERS, *THEIR_SOLVERS)) == (
        "liblinear"
    )
    return Objective(
        C,
        l1_ratio if math.isfinite(C) else 0.0,
        check_bool(model.fit_intercept, "fit_intercept"),
        scaling**-2 if liblinear and math.isfinite(C) else 0.0,
        check_choice(_unless_deprecated(model.multi_class, "auto"), "multi_class", MULTI_CLASS),
        liblinear,
    )


def check_objective(model: Any) -> Objective:
    """From the parameters of a logistic estimator."""
    return _objective(model, _inverse_strength(model.C, model.alpha), model.l1_ratio)


def _check_list(values: Any, name: str, high: float, ends: str) -> list[float]:
    listed = np.asarray(values, object)
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"{name} must be a list of one number or more; got {values!r}.")
    return [check_real(value, f"Each of {name}", 0, high, ends=ends) for value in listed]


def lacks_l1_ratios(model: Any) -> bool:
    """scikit-learn's default is "warn", which means None."""
    return model.l1_ratios is None or (
        isinstance(model.l1_ratios, str) and model.l1_ratios == "warn"
    )


def wants_legacy_attributes(model: Any) -> bool:
    """scikit-learn's default is "warn", which means True, and later "deprecated"."""
    given = _unless_deprecated(model.use_legacy_attributes, False)
    return str(given) == "warn" or check_bool(given, "use_legacy_attributes")


def _is_default_count(value: Any) -> bool:
    return isinstance(value, Integral) and value == _DEFAULT_COUNT


def _spread(count: Any, name: str) -> Array:
    return np.logspace(*_C_POWERS, check_int(count, f"{name}, unless a list,", 1, _MOST_CS))


def _check_Cs(Cs: Any, alphas: Any) -> tuple[Array, bool]:
    """The values of C, and whether ``alphas`` gave them."""
    unset = isinstance(Cs, str) and Cs == "deprecated"
    if _is_default_count(Cs) and _is_default_count(alphas):
        return _spread(Cs, "Cs"), SKLEARN_1_10
    if not unset and _is_default_count(alphas):
        listed = _spread(Cs, "Cs") if np.isscalar(Cs) else _check_list(Cs, "Cs", math.inf, "(]")
        return np.array(listed), False
    if not (unset or _is_default_count(Cs)):
        raise ValueError("Cs and alphas both set the penalties. Leave one of them at its default.")
    if np.isscalar(alphas):
        return _spread(alphas, "alphas"), True
    return reciprocal(_check_list(alphas, "alphas", math.inf, "[)")), True


def check_grid(model: Any) -> Grid:
    """From the parameters of a cross-validated one."""
    Cs, by_alphas = _check_Cs(model.Cs, model.alphas)
    given = [None] if lacks_l1_ratios(model) else _check_list(model.l1_ratios, "l1_ratios", 1, "[]")
    objectives = [[_objective(model, float(C), ratio) for C in Cs] for ratio in given]
    l1_ratios = np.array([max(o.l1_ratio for o in row) for row in objectives])
    return Grid(Cs, l1_ratios, objectives, by_alphas)
