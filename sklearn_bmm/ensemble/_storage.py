"""What a fitted model keeps, in memory and in a pickle."""

from typing import Any

from sklearn.base import BaseEstimator

from ._routing import migrate_requests

# Raise it whenever the fitted attributes change, and migrate older states in __setstate__.
FORMAT_VERSION = 2
_HELD_OUT_RESULTS = (
    "alpha_path_",
    "pool_path_",
    "oob_prediction_",
    "oob_decision_function_",
    "oob_score_",
    "_calibration",
)


class Stored(BaseEstimator):
    """An estimator whose fitted state is replaced in one step, and carries a format version.

    ``_cache`` holds what is derived from that state to speed ``predict`` up. It is never stored.
    """

    _cache: dict[str, Any]

    def _store(self, state: dict[str, Any]) -> None:
        self._drop_held_out_results()
        self.__dict__.update(state, format_version_=FORMAT_VERSION, _cache={})

    def _drop_held_out_results(self) -> None:
        for name in _HELD_OUT_RESULTS:
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_cache"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An unfitted model carries no version.
        version = state.get("format_version_", FORMAT_VERSION if "pool_size" in state else 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, and the "
                f"installed sklearn-bmm reads versions up to {FORMAT_VERSION}. Upgrade sklearn-bmm."
            )
        if version == 1:
            state = _from_format_1(state)
        super().__setstate__(state | {"_cache": {}} if "ensemble_" in state else state)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Add what format 2 has: the pooling, which is none, and the parameters that came with it."""
    migrate_requests(state)
    added: dict[str, Any] = {"pool_size": None, "pool_statistic": None, "cv": None}
    if "ensemble_" not in state:
        return added | state
    added |= {
        "pool_size_": 1,
        "pool_statistic_": "mean",
        "_medians": {},
        "_samples_are_lost": False,
    }
    return added | state | {"format_version_": FORMAT_VERSION}
