"""What a fitted model keeps, in memory and in a pickle."""

from typing import Any

from .._fitting import Fitted
from ._routing import AS_THE_ENSEMBLE, migrate_requests

# Raise it whenever the fitted attributes change, and migrate older states in ``migrated``.
FORMAT_VERSION = 3
_HELD_OUT_RESULTS = (
    "alpha_path_",
    "pool_path_",
    "oob_prediction_",
    "oob_decision_function_",
    "oob_score_",
    "_calibration",
)


def fitted_state(fitted: Fitted) -> dict[str, Any]:
    """Give the attributes: arrays, built-in values and public classes only."""
    members, aggregator = fitted.members, fitted.aggregator
    calibration = {"_calibration": dict(vars(fitted.calibration))} if fitted.calibration else {}
    return {
        "ensemble_": members.ensemble,
        "n_outputs_": 1 if members.classifies else members.n_outputs,
        "alpha_": aggregator.alpha,
        "method_": aggregator.method,
        "draws_": aggregator.draw_weights(len(members)),
        "pool_size_": fitted.pooling.size,
        "pool_statistic_": fitted.pooling.statistic,
        "keep_distinct_": fitted.pooling.keep_distinct,
        "trend_": fitted.trend and fitted.trend.as_attribute(),
        "_tables": fitted.tables,
        "_sampling_key": fitted.sampling_key,
        "_samples_are_lost": fitted.samples_are_lost,
        "format_version_": FORMAT_VERSION,
        **fitted.evidence,
        **calibration,
    }


def drop_held_out_results(state: dict[str, Any]) -> None:
    for name in _HELD_OUT_RESULTS:
        state.pop(name, None)


def migrated(state: dict[str, Any], owner: str) -> dict[str, Any]:
    # An unfitted model carries no version.
    version = state.get("format_version_", 2 if "pool_size" in state else 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was stored in format version {version}, and the "
            f"installed sklearn-bmm reads versions up to {FORMAT_VERSION}. Upgrade sklearn-bmm."
        )
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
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
