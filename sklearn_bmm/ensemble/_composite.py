"""The one fit of every estimator that has several parts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._encoding import checked_weights
from .._folds import (
    FoldPlan,
    TrainingRecord,
    TrainingSet,
    aims_at_the_mean,
    check_class_count,
    listed_cv,
    task_of,
    weights_of_classes,
)
from .._learners import (
    Attempts,
    FittedPart,
    Forecasting,
    Learner,
    Mixer,
    Pasts,
    TrainingTable,
    calibrated,
    fit_parts,
    in_order_of_dates,
    keep_total,
    learn_to_forecast,
    signs_of_columns,
    training_table,
    with_class_weights,
    with_dates_and_watch,
)
from .._model import HoldsModel, Model
from .._storage import StoresRecords
from .._tuning import WeightsEveryPart, warn_if_few_rows_hold_the_total
from .._utils import (
    FORMAT_VERSION,
    Floats,
    RandomStateLike,
    check_n_jobs,
    columns_in_fit,
    empty_columns,
    to_seed,
    without_autologging,
)


@dataclass(frozen=True)
class FittedComposite:
    """The ``model``, and what the estimator's attributes are made of.

    ``whole`` has the model's held-out predictions, and ``shares`` the weight of each kept part.
    """

    model: Model
    table: TrainingTable
    parts: dict[str, FittedPart]
    shares: dict[str, float]
    whole: FittedPart


class BaseComposite(WeightsEveryPart, HoldsModel, StoresRecords):
    """A subclass checks its arguments and its target, and lists its learners."""

    # False, or a search with a group splitter would ask whether groups is meant for us too.
    __metadata_request__fit: ClassVar = {"groups": False}

    categorical_features: Any
    cv: Any
    random_state: RandomStateLike
    model_: Model

    @without_autologging()
    def _fit(
        self,
        given: TrainingSet,
        learners_for: Callable[[TrainingTable], list[Learner]],
        mixer: Mixer,
        attempts: Attempts | None = None,
        cv: Any = None,
    ) -> FittedComposite:
        """It leaves the estimator as it is. Under ``attempts``, a part may fail or be late.

        A ``cv`` takes the place of the estimator's.
        """
        check_n_jobs(self.n_jobs)
        checked_weights(given.sample_weight, len(given.y))
        if given.classes is not None:
            check_class_count(given.classes, type(self).__name__)
        class_weights = weights_of_classes(getattr(self, "class_weight", None), given)
        encode = partial(self._table, seed=to_seed(self.random_state))

        folds = FoldPlan(task_of(given), given, listed_cv(self.cv) if cv is None else cv)
        if folds.is_ordered:
            table = encode(replace(given, groups=None), folds.unordered())
            folds = in_order_of_dates(folds, table)
            pasts = Pasts.of(given, folds, encode, self._for_remainders)
            learners: list[Learner] = [
                Forecasting(own.name, own, pasts) for own in learners_for(table)
            ]
        else:
            table = encode(given, folds)
            learners = learners_for(table)

        dated = learn_to_forecast(table, self._for_remainders(table))
        parts = attempts.fit_parts(learners, table) if attempts else fit_parts(learners, table)
        whole, shares = mixer.weigh(parts, table)
        if aims_at_the_mean(mixer.loss):
            whole = keep_total(whole, table)
        if mixer.loss == "squared_error":
            warn_if_few_rows_hold_the_total(given, type(self).__name__)
        if class_weights is not None:
            whole = with_class_weights(whole, class_weights)
        model = calibrated(whole, table) if given.classes is None else whole.model
        model = with_dates_and_watch(model, whole, table, dated)
        return FittedComposite(table.behind_encoder(model), table, parts, shares, whole)

    def _for_remainders(self, table: TrainingTable) -> Learner | None:
        """Return what learns all that a series' level leaves, or None to make no forecasts."""
        return None

    def _table(self, given: TrainingSet, folds: FoldPlan, seed: int) -> TrainingTable:
        signs = signs_of_columns(getattr(self, "monotonic_cst", None), given.X)
        return training_table(
            given, folds, self.categorical_features, signs, seed, type(self).__name__
        )

    def _keep(self, fitted: FittedComposite, attributes: dict[str, Any]) -> None:
        """Set the fitted attributes all at once, so that a refused refit loses nothing."""
        table, held_out = fitted.table, fitted.whole.held_out
        given = table.given
        state: dict[str, Any] = {"model_": fitted.model, "n_outputs_": given.n_outputs}
        state |= held_out_attribute(given, held_out)
        state["_empty_columns"] = state["_training_record"] = None
        if table.X is not None:
            state["_training_record"] = TrainingRecord.of(table.data, table.folds)
            state |= columns_in_fit(
                given.X, (table.encoder.n_features_in_ if table.encoder else table.X.shape[1])
            )
            state["_empty_columns"] = [] if table.encoder else empty_columns(table.X)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        self.__dict__.update(state | attributes, format_version_=FORMAT_VERSION)

    @property
    def column_kinds_(self) -> dict[Any, str]:
        """How each column of X was read, as in :class:`TableEncoder`."""
        check_is_fitted(self)
        for encoder in self.model_.behind_encoders()[0]:
            return encoder.column_kinds_
        names = getattr(self, "feature_names_in_", range(getattr(self, "n_features_in_", 0)))
        unused = self._empty_columns or ()
        return {name: "unused" if place in unused else "number" for place, name in enumerate(names)}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = isinstance(self, RegressorMixin)
        return tags


def learner_for_remainders(estimator: BaseComposite, table: TrainingTable) -> Learner | None:
    """For a stack, which takes that of a boosted forest."""
    return estimator._for_remainders(table)


def held_out_attribute(given: TrainingSet, held_out: Floats) -> dict[str, Any]:
    if given.classes is None:
        return {"oob_prediction_": held_out.reshape(given.y.shape)}
    return {"classes_": given.classes, "oob_decision_function_": held_out}
