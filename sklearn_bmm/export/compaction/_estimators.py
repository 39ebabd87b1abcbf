"""The estimators that ``compact`` returns, and their models as nested dicts, lists and arrays.

A part is stored as its class's name and its fields, so renaming either changes the stored format.
"""

from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags

from ..._encoding import TableEncoder, portable_state
from ..._model import (
    Calibration,
    Filling,
    Forest,
    HoldsModel,
    Mixture,
    Model,
    Rescaling,
    Trend,
    empty_columns_of,
    model_of,
)
from ..._utils import FORMAT_VERSION, Archive, Damage, check_format
from ...ensemble import ClassifierMethods, RegressorMethods
from ._forests import forest_fields, rebuilt_forest

_CLASS = "<class>"
_VALUES = Calibration, Filling, Mixture, Rescaling, Trend
_PARTS: dict[str, Any] = {cls.__name__: cls for cls in (*Model.__subclasses__(), *_VALUES)}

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


def as_state(value: Any) -> Any:
    """Take a model, or anything in one."""
    if isinstance(value, Forest):
        found = forest_fields(value)
    elif isinstance(value, TableEncoder):
        found = portable_state(value)
    elif is_dataclass(value):
        found = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        found = dict(zip(type(value).__match_args__, value, strict=True))  # type: ignore[attr-defined]
    else:
        return value
    return {_CLASS: type(value).__name__} | {name: as_state(part) for name, part in found.items()}


def from_state(state: Any, reader: Any) -> Any:
    """``reader`` is as for ``rebuilt_forest``, unless an encoder takes its place."""
    if not (isinstance(state, dict) and _CLASS in state):
        return state
    name = state[_CLASS]
    reader = None if "encoder" in state else reader
    found = {key: from_state(part, reader) for key, part in state.items() if key != _CLASS}
    if name == Forest.__name__:
        return rebuilt_forest(found, reader)
    if name != TableEncoder.__name__:
        return _PARTS[name](**found)
    encoder = TableEncoder()
    encoder.__setstate__(found)
    return encoder


def _use_the_full_model(wanted: str) -> str:
    return (
        f"A compact model has no {wanted}, since it keeps neither its training rows nor its full "
        "trees. Use the full model."
    )


class _Compact(HoldsModel, BaseEstimator):
    """It holds an ``Archive``. Its model is rebuilt from that on first use, and is never stored."""

    _archive: Archive
    _model: Model | None = None

    def __init__(self, *, n_jobs: int | None = None, verbose: int = 0) -> None:
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __getstate__(self) -> dict[str, Any]:
        """Return built-in values only, which every version of the libraries can read."""
        state = _options_and_classes(self)
        return state | {"format_version_": self.format_version_, "archive": list(self._archive)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            version = int(state["format_version_"])
            archive = Archive(*state["archive"])
            options = {name: state[name] for name in ("n_jobs", "verbose")}
        except (KeyError, TypeError, ValueError) as error:
            raise Damage.of(f"its state is incomplete: {error!r}") from error
        check_format(version, type(self).__name__)
        archive.check()
        attributes = archive.value()["attributes"]
        if "feature_names_in_" in attributes:
            attributes["feature_names_in_"] = np.array(attributes["feature_names_in_"], object)
        if "classes" in state:
            attributes["classes_"] = np.array(*state["classes"])
        self.__dict__.update(attributes | options, format_version_=version, _archive=archive)

    def _build_model(self, params: dict[str, Any]) -> Model:
        if params:
            raise TypeError(f"A compact model's trees take no metadata; got {sorted(params)}.")
        if self._model is None:
            self._model = from_state(self._archive.value()["model"], self)
        return self._model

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
    model = as_state(model_of(estimator).for_new_rows())
    state = _options_and_classes(estimator)
    state["format_version_"] = FORMAT_VERSION
    state["archive"] = list(Archive.of({"attributes": attributes, "model": model}))
    small = CompactClassifier() if is_classifier(estimator) else CompactRegressor()
    small.__setstate__(state)
    return small
