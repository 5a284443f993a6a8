from dataclasses import dataclass


@dataclass(frozen=True)
class SolverCosts:
    """Of the Newton solver."""


# Where the NumPy back end differs.
IN_NUMPY: dict[str, float] = {}
