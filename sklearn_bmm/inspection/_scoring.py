"""Score out-of-bag predictions with scikit-learn's scorers, which ask an estimator for theirs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import check_scoring, get_scorer_names, log_loss, make_scorer

from .._utils import Floats, count_rows, indexable, take_rows


class _Replay(BaseEstimator):
    """An estimator that has already predicted. ``values`` has shape (n_rows, n_outputs)."""

    def __init__(self, values: Floats, classes_: Any) -> None:
        self.values = values
        self.classes_ = classes_

    def _for(self, X: Any) -> Floats:
        if count_rows(X) != len(self.values):
            raise ValueError(
                f"scoring must predict the {len(self.values)} rows that it is given, since only "
                f"those have out-of-bag predictions; got {count_rows(X)}."
            )
        return self.values.copy()


class _Numbers(RegressorMixin, _Replay):
    def predict(self, X: Any) -> Floats:
        return _flat(self._for(X))


class _Probabilities(ClassifierMixin, _Replay):
    def predict_proba(self, X: Any) -> Floats:
        return self._for(X)

    def predict(self, X: Any) -> NDArray:
        return self.classes_[self._for(X).argmax(axis=1)]


def _flat(columns: NDArray) -> NDArray:
    return columns[:, 0] if columns.shape[1:] == (1,) else columns


class HeldOutScorer:
    """Scores the rows that ``is_scored`` marks, for the fitted ``estimator`` with the targets y."""

    def __init__(self, scoring: Any, estimator: Any, y: NDArray, is_scored: NDArray) -> None:
        self._classes = estimator.classes_ if is_classifier(estimator) else None
        self._kind = _Numbers if self._classes is None else _Probabilities
        self._rows = np.flatnonzero(is_scored)
        self._y = _flat(y[self._rows])
        if isinstance(scoring, str) and scoring not in get_scorer_names():
            raise ValueError(
                f"scoring must be one of sklearn.metrics.get_scorer_names(); got {scoring!r}."
            )
        default: Any = "r2"
        if self._classes is not None:  # whose rarest may not be among these rows
            default = make_scorer(
                log_loss,
                greater_is_better=False,
                response_method="predict_proba",
                labels=self._classes,
            )
        self._scorer = check_scoring(estimator, default if scoring is None else scoring)

    def scores(self, predictions: Floats, X: Any) -> dict[str | None, float]:
        """Take those of all rows. A single score has the name None."""
        stand_in = self._kind(predictions[self._rows], self._classes)
        found = self._scorer(stand_in, take_rows(indexable(X), self._rows), self._y)
        return found if isinstance(found, dict) else {None: found}
