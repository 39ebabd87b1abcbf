"""What a fitted model keeps, in memory and in a pickle."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._model import ADDITIVE, Calibration, Forest, Predictor, Rescaling, Trend
from .._trees import Pooling, members_of
from .._tuning import Fitted
from .._utils import FORMAT_VERSION, check_format
from ..aggregation import Aggregator
from ._routing import AS_THE_ENSEMBLE, member_params, migrate_requests

_HELD_OUT_RESULTS = (
    "alpha_path_",
    "pool_path_",
    "oob_prediction_",
    "oob_decision_function_",
    "oob_score_",
    "_calibration",
    "_rescaling",
)


def fitted_state(fitted: Fitted) -> dict[str, Any]:
    """Give the attributes: arrays, built-in values and public classes only."""
    predictor = fitted.predictor
    members = predictor.members
    aggregator = predictor.aggregator
    calibration = predictor.calibration
    trend = predictor.trend
    return {
        "ensemble_": members.ensemble,
        "n_outputs_": 1 if members.classifies else members.n_outputs,
        "alpha_": aggregator.alpha,
        "method_": aggregator.method,
        "draws_": aggregator.draw_weights(len(members)),
        "pool_size_": predictor.pooling.size,
        "pool_statistic_": predictor.pooling.statistic,
        "keep_distinct_": predictor.pooling.keep_distinct,
        "trend_": trend and trend.as_attribute(),
        "_filling": trend and trend.filling and dict(vars(trend.filling)),
        "_tables": predictor.tables,
        "_sampling_key": fitted.sampling_key,
        "_samples_are_lost": fitted.samples_are_lost,
        "_training_record": fitted.training_record,
        "format_version_": FORMAT_VERSION,
        **fitted.evidence,
        **({"_calibration": dict(vars(calibration))} if calibration else {}),
        **({"_rescaling": list(predictor.rescaling)} if predictor.rescaling else {}),
    }


def forest_of(model: Any, params: dict[str, Any]) -> Forest:
    """Read the attributes back. That is done for each call, so that an edit of them shows."""
    state = vars(model)
    owner = type(model).__name__
    if "ensemble_" not in state:
        check_is_fitted(model)
    ensemble = state["ensemble_"]
    draws = state["draws_"]
    method = state["method_"]
    members = members_of(ensemble, model.n_outputs_, owner, member_params(ensemble, params, owner))
    if draws is not None and draws.shape[1] != len(members):
        raise ValueError(
            f"ensemble_ now has {len(members)} members, but {owner} was fitted for "
            f"{draws.shape[1]}. Call fit again, or assign the members to estimators_."
        )
    trend = None if model.trend_ is None else Trend.from_attributes(model.trend_, state["_filling"])
    predictor = Predictor(
        members,
        Aggregator(state["alpha_"], method, weights=draws if method == "sample" else None),
        Pooling(model.pool_size_, model.pool_statistic_, model.keep_distinct_),
        trend=trend,
        calibration=Calibration(**state["_calibration"]) if "_calibration" in state else None,
        tables=state["_tables"],
        cache=state["_cache"],
        rescaling=Rescaling(*state["_rescaling"]) if "_rescaling" in state else None,
    )
    return Forest(
        predictor, model, None if state["_samples_are_lost"] else state["_training_record"]
    )


def drop_held_out_results(state: dict[str, Any]) -> None:
    """Remove the attributes that only some fits set, and that no longer hold for other members."""
    for name in _HELD_OUT_RESULTS:
        state.pop(name, None)


def migrated(state: dict[str, Any], owner: str) -> dict[str, Any]:
    """Bring the state of an unpickled estimator up to the current format."""
    # An unfitted model carries no version.
    version = state.get("format_version_", 2 if "pool_size" in state else 1)
    check_format(version, owner)
    # Formats 6 and 7 added only entries that have defaults.
    for migrate in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        state = migrate(state)
    return state | {"format_version_": FORMAT_VERSION} if "ensemble_" in state else state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 2 has: the pooling, which is none, and the parameters that came with it."""
    migrate_requests(state, None)
    added: dict[str, Any] = {"pool_size": None, "pool_statistic": None, "cv": None}
    if "ensemble_" not in state:
        return added | state
    added |= {
        "pool_size_": 1,
        "pool_statistic_": "mean",
        "_medians": {},
        "_samples_are_lost": False,
    }
    return added | state


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 3 has, all switched off, and make the medians one of the tables."""
    migrate_requests(state, AS_THE_ENSEMBLE)
    state = {"keep_distinct": None, "trend": False} | state
    if "ensemble_" not in state:
        return state
    medians = state.pop("_medians")
    state |= {
        "keep_distinct_": False,
        "trend_": None,
        "_tables": {"median": medians} if medians else {},
    }
    if old := state.get("_calibration"):
        added = {"predictor": [*old["predictor"], False], "rests_on_copies": False, "trees": None}
        state["_calibration"] = old | added
    return state


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """A trend of format 3 is additive, and fills nothing in; no std goes by size."""
    if trend := state.get("trend_"):
        form = np.full(state["n_outputs_"], ADDITIVE) if state["n_outputs_"] > 1 else ADDITIVE
        state = state | {"trend_": {"form": form} | trend}
    if old := state.get("_calibration"):
        state = state | {"_calibration": old | {"std_by_size": [False] * len(old["scores"])}}
    return state | {"_filling": None} if "ensemble_" in state else state


def _from_format_4(state: dict[str, Any]) -> dict[str, Any]:
    """It took every far value for a sentinel value, and had no record of its training set."""
    if filling := state.get("_filling"):
        everything = np.empty((2, *filling["bounds"].shape))
        everything[:, 0] = -np.inf
        everything[:, 1] = np.inf
        added = {"training_codes": everything, "usual_codes": np.empty(0)}
        state = state | {"_filling": filling | added}
    if "ensemble_" in state:
        state = state | {"_training_record": None}
    return {"pool_statistic": None} | state
