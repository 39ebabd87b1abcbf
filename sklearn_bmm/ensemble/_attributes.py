"""A drop-in estimator's attributes, which users may edit, and the model that they make."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._model import Calibrated, Forest, Model, Trend, rescaled, watched
from .._trees import Pooling, members_of
from .._tuning import FittedForest
from .._utils import FORMAT_VERSION
from ..aggregation import Aggregator
from ._routing import member_params

_HELD_OUT_RESULTS = (
    "alpha_path_",
    "pool_path_",
    "oob_prediction_",
    "oob_decision_function_",
    "oob_score_",
)


def fitted_state(fitted: FittedForest) -> dict[str, Any]:
    """Give the attributes."""
    forest = fitted.forest
    members = forest.members
    aggregator = forest.aggregator
    trend = forest.trend
    return {
        "ensemble_": members.ensemble,
        "n_outputs_": 1 if members.classifies else members.n_outputs,
        "alpha_": aggregator.alpha,
        "method_": aggregator.method,
        "draws_": aggregator.draw_weights(len(members)),
        "pool_size_": forest.pooling.size,
        "pool_statistic_": forest.pooling.statistic,
        "keep_distinct_": forest.pooling.keep_distinct,
        "trend_": trend and trend.as_attribute(),
        "_filling": trend and trend.filling,
        "_tables": forest.tables,
        "_samples_are_lost": fitted.samples_are_lost,
        "_training_record": fitted.training_record,
        "format_version_": FORMAT_VERSION,
        **fitted.evidence,
        "_share_of_mean": aggregator.share_of_mean,
        "_calibration": (fitted.calibrated or forest).calibration,
        "_widths": fitted.calibrated and fitted.calibrated.widths,
        "_rescaling": fitted.rescaling,
        "_watch": fitted.watch,
    }


def model_from_attributes(model: Any, params: dict[str, Any]) -> Model:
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
    forest = Forest(
        members,
        Aggregator(
            state["alpha_"],
            method,
            weights=draws if method == "sample" else None,
            share_of_mean=state["_share_of_mean"],
        ),
        Pooling(model.pool_size_, model.pool_statistic_, model.keep_distinct_),
        trend=trend,
        calibration=None if state["_widths"] else state["_calibration"],
        tables=state["_tables"],
        cache=state["_cache"],
    )
    whole = rescaled(forest, state["_rescaling"])
    if state["_widths"]:
        whole = Calibrated(whole, state["_calibration"], state["_widths"], leaves_the_range=True)
    # Metadata may be aligned with the rows, and so cannot follow them to their draws.
    return whole if members.params else watched(whole, state["_watch"])


def drop_held_out_results(state: dict[str, Any]) -> None:
    """Remove the attributes that only some fits set, and that no longer hold for other members."""
    for name in _HELD_OUT_RESULTS:
        state.pop(name, None)
    state.update(_calibration=None, _rescaling=None, _widths=None, _watch=None)
