from dataclasses import dataclass


@dataclass(frozen=True)
class SearchCosts:
    """Of the neighbour index."""


# Where the NumPy back end differs.
IN_NUMPY: dict[str, float] = {}
