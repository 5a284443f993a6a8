from dataclasses import dataclass


@dataclass(frozen=True)
class TransformCosts:
    """Of products with a structured matrix."""


# Where the NumPy back end differs.
IN_NUMPY: dict[str, float] = {}
