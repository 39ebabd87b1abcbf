"""The estimators that ``compact`` returns."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags

from ..._learners import UsersModel
from ..._migrate import migrated
from ..._model import HoldsModel, Model, empty_columns_of, model_of
from ..._storage import as_state, from_state, record
from ..._utils import FORMAT_VERSION, Archive, Damage
from ...ensemble import ClassifierMethods, RegressorMethods
from ._forests import pruned_forest

_KEPT = "n_features_in_", "feature_names_in_", "n_outputs_", "feature_importances_"
_OF_THE_FULL_MODEL = (
    "apply",
    "correction_",
    "decision_path",
    "encoder_",
    "ensemble_",
    "estimators_",
    "estimators_features_",
    "estimators_samples_",
    "expected_",
    "forest_",
    "inlier_mask_",
    "oob_decision_function_",
    "oob_prediction_",
    "oob_score_",
    "outlier_scores_",
    "predict_members",
)


def _use_the_full_model(wanted: str) -> str:
    return (
        f"A compact model has no {wanted}, since it keeps neither its training rows nor its full "
        "trees. Use the full model."
    )


@record("aside")
@dataclass(frozen=True)
class Aside(Model):
    """It holds the place of a part that no archive can."""

    number: int

    def predict(self, table: Any) -> NoReturn:
        raise Damage.of("a part of its stack is missing")


class _Compact(HoldsModel, BaseEstimator):
    """It holds an ``Archive``. Its model is rebuilt from that on first use, and is never stored."""

    _archive: Archive
    _beside: list  # the parts of a stack that are a user's own, as they are

    def __init__(self, *, n_jobs: int | None = None, verbose: int = 0) -> None:
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __getstate__(self) -> dict[str, Any]:
        """Return built-in values only, which every version of the libraries can read."""
        state = _options_and_classes(self) | ({"beside": self._beside} if self._beside else {})
        return state | {"format_version_": self.format_version_, "archive": list(self._archive)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            version = int(state["format_version_"])
            archive = Archive(*state["archive"])
            options = {name: state[name] for name in ("n_jobs", "verbose")}
        except (KeyError, TypeError, ValueError) as error:
            raise Damage.of(f"its state is incomplete: {error!r}") from error
        archive.check()
        attributes = self._contents(archive, version)["attributes"]
        if "feature_names_in_" in attributes:
            attributes["feature_names_in_"] = np.array(attributes["feature_names_in_"], object)
        if "classes" in state:
            attributes["classes_"] = np.array(*state["classes"])
        self.__dict__.update(
            attributes | options,
            format_version_=version,
            _archive=archive,
            _beside=state.get("beside", []),
        )

    def _contents(self, archive: Archive, version: int) -> dict[str, Any]:
        return migrated(
            archive.value() | {"format_version_": version}, "compact", type(self).__name__
        )

    @cached_property
    def model_(self) -> Model:
        """What predicts."""
        model = from_state(self._contents(self._archive, self.format_version_)["model"])
        if not (beside := from_state(self._beside)):
            return model
        return model.mapped(lambda part: beside[part.number] if isinstance(part, Aside) else part)

    def fit(self, X: Any, y: Any, **params: Any) -> NoReturn:
        """Raise: fit the full model, and compact that again.

        Parameters
        ----------
        X, y, **params
            Not used.
        """
        raise ValueError(_use_the_full_model("fit, nor a warm start"))

    def set_params(self, **params: Any) -> Any:
        """Set ``n_jobs`` or ``verbose``.

        Parameters
        ----------
        **params : dict
            Those two.

        Returns
        -------
        self
            The estimator.
        """
        if others := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(_use_the_full_model(f"parameter {others[0]}"))
        return super().set_params(**params)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_THE_FULL_MODEL:
            raise AttributeError(_use_the_full_model(name))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_clone__(self) -> Any:
        return self  # as a FrozenEstimator does: an unfitted copy could never be fitted

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


class CompactRegressor(RegressorMethods, _Compact):
    """A fitted regressor that can only predict, from :func:`compact`."""

    # Its state holds no routing, so a Pipeline may always pass these on.
    __metadata_request__predict: ClassVar = {"return_std": True, "quantiles": True}


class CompactClassifier(ClassifierMethods, _Compact):
    """A fitted classifier that can only predict, from :func:`compact`."""


def _options_and_classes(estimator: Any) -> dict[str, Any]:
    state = {name: _built_in(getattr(estimator, name, 0)) for name in ("n_jobs", "verbose")}
    if hasattr(estimator, "classes_"):  # which may be any objects
        classes = estimator.classes_
        state["classes"] = [list(map(_built_in, classes.tolist())), classes.dtype.str]
    return state


def _built_in(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufUS" else value


def compact_copy(estimator: Any) -> CompactClassifier | CompactRegressor:
    """Take a fitted estimator, all of whose forests can be pruned."""
    attributes = {name: getattr(estimator, name) for name in _KEPT if hasattr(estimator, name)}
    attributes["_empty_columns"] = empty_columns_of(estimator)
    state = _options_and_classes(estimator)
    beside: list[Model] = []

    def set_aside(part: Model) -> Model:
        if part.foreign_part and not isinstance(part, UsersModel):
            raise ValueError(
                f"compact cannot store the stack's part {part.foreign_part}. Pickle it whole."
            )
        if not part.foreign_part:
            return part
        beside.append(part)
        return Aside(len(beside) - 1)

    model = as_state(
        model_of(estimator).for_new_rows().with_forests(pruned_forest).mapped(set_aside)
    )
    if beside:
        state["beside"] = deepcopy(as_state(beside))
    state["format_version_"] = FORMAT_VERSION
    state["archive"] = list(Archive.of({"attributes": attributes, "model": model}))
    small = CompactClassifier() if is_classifier(estimator) else CompactRegressor()
    small.__setstate__(state)
    return small
