"""Quick displays of estimators whose parameters may be whole tables."""

from collections.abc import Mapping
from typing import Any

# The most entries, nested ones included, of a parameter that is printed.
_MAX_ENTRIES = 1000


class _Summary:
    def __init__(self, value: Any) -> None:
        self.text = f"<{type(value).__name__} of {len(value)} items>"

    def __repr__(self) -> str:
        return self.text


def _is_long(value: Any) -> bool:
    """Whether it is a container of many entries. Arrays shorten their own text."""
    pending, count = [value], 0
    while pending and count <= _MAX_ENTRIES:
        part = pending.pop()
        if isinstance(part, Mapping | list | tuple):
            count += len(part)
            if count <= _MAX_ENTRIES:
                pending.extend(part.values() if isinstance(part, Mapping) else part)
        elif part is not value and isinstance(getattr(part, "size", None), int):
            count += part.size
    return count > _MAX_ENTRIES


class BriefDisplayMixin:
    """scikit-learn formats every entry of a parameter, several times, before it cuts the
    text short. So it is shown a copy of the estimator that holds summaries."""

    def _summarised(self: Any) -> Any:
        shown = object.__new__(type(self))
        parameters = self.get_params(deep=False).items()
        summaries = {name: _Summary(value) for name, value in parameters if _is_long(value)}
        shown.__dict__ = self.__dict__ | summaries
        return super(BriefDisplayMixin, shown)

    def __repr__(self, *args: Any, **kwargs: Any) -> str:
        return str(self._summarised().__repr__(*args, **kwargs))

    # IPython's display protocol.

    @property
    def _repr_html_(self) -> Any:
        return self._summarised()._repr_html_

    def _repr_mimebundle_(self, **kwargs: Any) -> Any:
        return self._summarised()._repr_mimebundle_(**kwargs)
