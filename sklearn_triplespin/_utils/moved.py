"""Private names that pickles of earlier releases hold, and that have moved since.

``_structured.matrix.StructuredMatrix``, ``_factorized.matrix.FactorizedMatrix`` and
``_factorized.distributions.Source`` are in such pickles too, and must keep their fields.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_OLD_MODULE, _NEW_MODULE = "sklearn_triplespin._operator", "sklearn_triplespin._factorized.operator"


def _find(name: str) -> Any:
    if name not in ("MatrixOperator", "ScaledMatrix"):
        raise AttributeError(name)
    return getattr(importlib.import_module(_NEW_MODULE), name)


def register_old_module() -> None:
    sys.modules[_OLD_MODULE] = module = ModuleType(_OLD_MODULE)
    vars(module)["__getattr__"] = _find
