"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
# A 2-D array or a SciPy CSR matrix; SciPy ships no annotations for the latter.
Data: TypeAlias = Any
Seed: TypeAlias = int | np.random.RandomState | None
# Fitted state: strings, numbers and arrays, and lists and dicts of those.
State: TypeAlias = dict[str, Any]
