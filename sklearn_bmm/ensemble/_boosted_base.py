"""What both boosted estimators share: their settings, and the attributes that show their parts."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._encoding import TableEncoder, encoding_of
from .._folds import TrainingSet, is_poisson
from .._learners import (
    Blend,
    ForestLearner,
    Learner,
    Mixer,
    MonotonicBoosting,
    SplineLearner,
    TrainingTable,
)
from .._utils import Floats, check_integer
from ._composite import BaseComposite, FittedComposite
from ._wrapper import BMMEnsembleRegressor

_ROUNDS_FOR_A_TREE = 5  # the most, as a small tree grows much faster than a forest's


class BaseBoostedForest(BaseComposite):
    """A subclass lists the learners of its forests, and the links of a constrained model."""

    _stored_kind = "boosted"

    n_estimators: int
    max_samples: float | None
    monotonic_cst: Any
    oob_loss: str | Callable
    forest_: Any
    encoder_: TableEncoder | None
    _importances: Floats

    def _forests(self) -> list[Learner]:
        raise NotImplementedError

    def _links(self, data: TrainingSet) -> list[str]:
        """Return those that a constrained model may take, or raise if the target allows none."""
        raise NotImplementedError

    def _learner(self, table: TrainingTable) -> Learner:
        """Forests cannot obey a constraint or the Poisson loss, so those take other learners."""
        if table.signs is None and not is_poisson(self.oob_loss):
            return Blend("forest", self._forests(), Mixer(self.oob_loss, hedge="splines"))
        splines = SplineLearner("splines", self._links(table.data), self.oob_loss)
        n_rounds = _ROUNDS_FOR_A_TREE * check_integer("n_estimators", self.n_estimators, 1)
        label = self._label("boosting")
        trees = MonotonicBoosting("splines", splines, n_rounds, self.max_samples, label)
        return Blend("forest", [splines, trees], Mixer(self.oob_loss))

    def _label(self, step: str) -> str | None:
        return f"[{type(self).__name__}] {step}" if self.verbose else None

    def _first_forest(self, kind: type, **params: Any) -> Learner:
        shared = {name: getattr(self, name) for name in ("oob_loss", "n_jobs", "verbose")}
        new_forest = partial(kind, self.n_estimators, **shared, **params)
        return ForestLearner("forest", new_forest, self.max_samples)

    def _second_forest(self, kind: type, name: str, loss: str | Callable) -> Learner:
        wrap = partial(BMMEnsembleRegressor, alpha="auto", oob_loss=loss, n_jobs=self.n_jobs)
        return kind(name, wrap, self.n_estimators, self.max_samples, self.verbose)

    def _fit_boosted(self, given: TrainingSet) -> tuple[FittedComposite, dict[str, Any]]:
        """Also return the attributes that show the parts."""
        fitted = self._fit(given, lambda table: [self._learner(table)], Mixer(self.oob_loss))
        attributes = {"forest_": None} | fitted.whole.attributes
        return fitted, attributes | {
            "encoder_": fitted.table.encoder,
            "_importances": fitted.whole.importances,
        }

    @property
    def feature_importances_(self) -> Floats:
        """The parts' importances of the columns of X, each summed over its encoded features."""
        check_is_fitted(self)
        if self.encoder_ is None:
            return self._importances.copy()
        return encoding_of(self.encoder_).by_column(self._importances)


def learner_of(estimator: BaseBoostedForest, table: TrainingTable) -> Learner:
    """Return what it fits, for a stack to make that one of its parts."""
    return estimator._learner(table)
