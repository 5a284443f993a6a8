from .._features import FeatureMap
from .._utils.typing import DType
from .samples import Encode, Samples
from .task import Solution, Task

MAX_GRAM_WIDTH = 4096


def solve_primal(
    samples: Samples, encode: Encode, features: FeatureMap, dtype: DType, task: Task
) -> Solution:
    raise NotImplementedError
