"""Show the wrapped ensemble's attributes, members and tags as the wrapper's own."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._storage import StoresRecords
from .._utils import tidy_sparse


def _delegated(name: str) -> property:
    """Return a read-only property that shows this attribute of the fitted ensemble."""

    def read(self: Any) -> Any:
        return getattr(self._fitted_ensemble(), name)

    return property(read, doc=f"The ``{name}`` of ``ensemble_``, where it has one.")


def _ensemble_has(name: str) -> Callable[[Any], bool]:
    """Return the check for ``available_if``, which works before ``fit`` too."""
    return lambda self: hasattr(
        self.ensemble_ if "ensemble_" in vars(self) else self._template(), name
    )


class EnsembleDelegate(StoresRecords):
    """An estimator that answers for the ensemble inside it."""

    ensemble_: Any
    _samples_are_lost: bool
    _cache: dict[Any, Any]  # what is derived from the fitted state. It is never stored

    n_features_in_ = _delegated("n_features_in_")
    feature_names_in_ = _delegated("feature_names_in_")
    estimator_ = _delegated("estimator_")
    named_estimators_ = _delegated("named_estimators_")
    feature_importances_ = _delegated("feature_importances_")
    is_categorical_ = _delegated("is_categorical_")

    @abstractmethod
    def _template(self) -> Any:
        """Give, cheaply and without checks, an ensemble that tells what the wrapped one can do."""

    def _fitted_ensemble(self) -> Any:
        if "ensemble_" not in vars(self):
            check_is_fitted(self)  # NotFittedError is an AttributeError, so hasattr works
        return self.ensemble_

    def __len__(self) -> int:
        return len(self._fitted_ensemble().estimators_)

    def __getitem__(self, index: int | slice) -> Any:
        return self._fitted_ensemble().estimators_[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fitted_ensemble().estimators_)

    def __bool__(self) -> bool:
        return True  # __len__ alone would raise before fit

    @property
    def estimators_features_(self) -> list:
        """The columns of each member of a bag. They follow an assignment to ``estimators_``."""
        return self._lend("estimators_features_")

    @estimators_features_.setter
    def estimators_features_(self, value: Iterable) -> None:
        columns = self._take_back("estimators_features_", value)
        current = self.ensemble_.estimators_features_
        if len(columns) != len(current) or not all(map(np.array_equal, columns, current)):
            raise ValueError(
                "estimators_features_ follows estimators_, and cannot be set to anything else; got "
                f"other columns for {len(columns)} members. Assign only to estimators_."
            )

    @property
    def estimators_samples_(self) -> list:
        """The rows that each member was trained on."""
        ensemble = self._fitted_ensemble()
        if self._samples_are_lost:
            raise AttributeError("estimators_samples_ is unknown since estimators_ was assigned.")
        return ensemble.estimators_samples_

    def _lend(self, name: str) -> list:
        """Give the ensemble's own list, and note its contents: ``+=`` edits before it assigns."""
        items = getattr(self._fitted_ensemble(), name)
        self._cache[name] = list(items)
        return items

    def _take_back(self, name: str, value: Any) -> list:
        """Give the assigned items, and undo the edit if they are the ensemble's own list."""
        current = getattr(self._fitted_ensemble(), name)
        edited_in_place = value is current
        if not isinstance(value, Iterable):
            raise ValueError(f"{name} must be a list; got {value!r}.")
        items = list(value)
        if edited_in_place:
            current[:] = self._cache.get(name, items)
        return items

    @available_if(_ensemble_has("apply"))
    def apply(self, X: ArrayLike) -> NDArray:
        """Give the leaf that each row reaches in each tree of a forest.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Input rows.

        Returns
        -------
        ndarray of shape (n_samples, n_estimators)
            Node numbers.
        """
        check_is_fitted(self)
        return self.ensemble_.apply(tidy_sparse(X))

    @available_if(_ensemble_has("decision_path"))
    def decision_path(self, X: ArrayLike) -> tuple[Any, NDArray]:
        """Give the nodes that each row passes in the trees of a forest.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Input rows.

        Returns
        -------
        indicator : sparse matrix of shape (n_samples, n_nodes)
            Non-zero where a row passes a node.
        n_nodes_ptr : ndarray of shape (n_estimators + 1,)
            The first column of each tree.
        """
        check_is_fitted(self)
        return self.ensemble_.decision_path(tidy_sparse(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        try:
            inner = get_tags(self._template())
        except (AttributeError, TypeError):  # not an estimator: fit explains that
            return tags
        tags.input_tags = inner.input_tags
        tags.target_tags = inner.target_tags
        return tags
