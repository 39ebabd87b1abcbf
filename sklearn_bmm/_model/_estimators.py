"""What an estimator promises to the tools that take one: export, inspection and ``compact``."""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import getattr_static
from typing import Any

from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from .._folds import TrainingRecord
from .._utils import as_in_fit, from_records, naming_bad_columns
from ._model import Model
from ._tables import NewTable
from ._wrappers import Encoded

_ROOT = __name__.partition(".")[0]


class HoldsModel:
    """An estimator whose predictions are those of its ``model_``."""

    n_jobs: int | None
    verbose: int
    # None if it refuses other columns than those of fit, as scikit-learn's estimators do. Otherwise
    # it picks them by name, and these are the positions of those that may hold anything.
    _empty_columns: list[int] | None = None
    # None unless the training rows that each of its trees missed can be found again.
    _training_record: TrainingRecord | None = None

    def _model_for(self: Any, params: dict[str, Any]) -> Model:
        """Return the model, or raise if unfitted. ``params`` is metadata for its members."""
        if "model_" not in vars(self):
            check_is_fitted(self)
        if params:
            raise TypeError(
                f"{type(self).__name__} takes no metadata in a prediction; got the unexpected "
                f"keyword argument(s) {sorted(params)}."
            )
        return self.model_

    @contextmanager
    def _reading(self, X: Any, params: dict[str, Any]) -> Iterator[tuple[Model, NewTable]]:
        """Give the fitted model and X as its table, and explain an error that X's values cause."""
        model = self._model_for(params)
        if self._empty_columns is not None:
            X = from_records(X, getattr(self, "feature_names_in_", None))
        if self._empty_columns is not None and not isinstance(model, Encoded):
            X = as_in_fit(X, list(getattr(self, "feature_names_in_", ())), self._empty_columns)
        with naming_bad_columns(X):
            table = NewTable(X, *self._n_jobs_and_verbose(), reader=self)
            yield model, table
            model.warn_about(table)

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose


def model_of(estimator: HoldsModel) -> Model:
    return estimator._model_for({})


def empty_columns_of(estimator: HoldsModel) -> list[int] | None:
    return estimator._empty_columns


def training_record_of(estimator: HoldsModel) -> TrainingRecord | None:
    return estimator._training_record


class PassesOn:
    """An estimator that fits ``estimator_`` on some of its rows, and leaves predicting to that."""

    estimator_: Any

    def _rows_passed_on(self) -> NDArray:
        raise NotImplementedError


def inner_estimator(outer: PassesOn) -> tuple[Any, NDArray]:
    """Return the fitted estimator that predicts, and a mask of the rows that it was given."""
    check_is_fitted(outer)
    return outer.estimator_, outer._rows_passed_on()


def own_method(estimator: Any, cls: type | None = None) -> str | None:
    """Name a way of predicting that a user's subclass of ``cls``, or of ours, has replaced."""
    cls = cls or next(c for c in type(estimator).__mro__ if c.__module__.split(".")[0] == _ROOT)
    names = (name for name in dir(cls) if name.startswith("predict") or name == "transform")
    return next(
        (n for n in names if getattr_static(estimator, n) is not getattr_static(cls, n)), None
    )
