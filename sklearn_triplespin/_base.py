"""What all estimators share: fitted state that is versioned, checked and atomic."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ._migrations import FORMAT_VERSION, migrate, with_new_parameters
from ._state import require, require_finite
from ._typing import State


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("__")


class VersionedEstimator(BaseEstimator):
    """Keeps only plain arrays, numbers and strings, so that a pickle names no class
    but the public estimator."""

    # The fitted attributes that hold floats. What a user adds is none of our business.
    _finite_state: ClassVar[tuple[str, ...]]

    def _check_state(self, state: State) -> None:
        """Raise StateError unless the fitted attributes in ``state`` fit together."""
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
        parameters = inspect.signature(type(self)).parameters
        return any(_is_fitted_name(key) for key in state if key not in parameters)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = with_new_parameters(type(self), state)
        if self._comes_from_fit(state):
            state = migrate(type(self), state)
            self._check_state(state)
            if (names := state.get("feature_names_in_")) is not None:
                require(
                    getattr(names, "shape", None) == (state.get("n_features_in_"),),
                    "'feature_names_in_' does not match 'n_features_in_'",
                )
            require_finite({key: state.get(key) for key in self._finite_state})
        super().__setstate__(state)
