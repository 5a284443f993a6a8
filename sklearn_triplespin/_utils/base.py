"""What the estimators share: fitted state that is versioned, checked and atomic; displays."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .migrations import FORMAT_VERSION, migrate, with_new_parameters
from .parameters import check_n_jobs
from .state import require, require_finite
from .typing import Data, State
from .validation import check_input

# The most entries, nested ones included, of a parameter that is printed.
_MAX_ENTRIES = 1000


class VersionedEstimator(BaseEstimator):
    """Saves only plain arrays, numbers and strings, so that a pickle names no class
    but the public estimator."""

    # The fitted attributes that hold floats. What a user adds is none of our business.
    _finite_state: ClassVar[tuple[str, ...]]

    # The fitted attributes that are typed objects, and are saved as their ``to_state()``.
    _typed_state: ClassVar[tuple[str, ...]] = ()

    def _parse_state(self, state: State) -> State:
        """The attributes of a saved ``state`` that are typed objects in memory.

        Raises StateError unless all its fitted attributes fit together.
        """
        raise NotImplementedError

    def _check_fitted(self) -> None:
        if "format_version_" not in self.__dict__:  # spares building the tags
            check_is_fitted(self, "format_version_")

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """If the body fails or is interrupted, leave the earlier model as it was.

        The body must replace fitted arrays, not write into them.
        """
        before = dict(self.__dict__)
        try:
            yield
            self.format_version_ = FORMAT_VERSION
        except BaseException:
            self.__dict__ = before
            raise

    def _comes_from_fit(self, state: State) -> bool:
        names = state.keys() - inspect.signature(type(self)).parameters.keys()
        return any(name.endswith("_") and not name.startswith("__") for name in names)

    def __getstate__(self) -> State:
        state = dict(super().__getstate__())
        return state | {key: state[key].to_state() for key in self._typed_state if key in state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = with_new_parameters(type(self), state)
        if self._comes_from_fit(state):
            state = migrate(type(self), state)
            parsed = self._parse_state(state)
            # A user may set or delete either, as on scikit-learn's estimators.
            names, count = state.get("feature_names_in_"), state.get("n_features_in_")
            if names is not None and count is not None:
                matches = np.asarray(names, object).shape == (count,)
                require(matches, "'feature_names_in_' does not match 'n_features_in_'")
            require_finite({key: state.get(key) for key in self._finite_state})
            state |= parsed
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator):
    """Names its ``_n_features_out`` columns after its class."""

    # The float types of X that the output keeps.
    _preserved_dtypes: ClassVar[tuple[str, ...]] = ()

    def _checked(self, X: Any) -> tuple[Data, int | None]:
        """X and ``n_jobs`` for a fitted model. The caller finds NaN, under ``finite_results``."""
        self._check_fitted()
        return check_input(self, X, reset=False, finite=False), check_n_jobs(self.n_jobs)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = list(self._preserved_dtypes)
        return tags


class FloatTransformer(Transformer):
    """Maps dense or sparse rows to ``n_components_`` columns of the same float type."""

    _preserved_dtypes = ("float64", "float32")
    n_components_: int

    @property
    def _n_features_out(self) -> int:
        return self.n_components_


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
