"""Check an estimator's parameters, and say what its ``fit`` will do, before any tree is grown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._tuning import check_loss, why_no_out_of_bag_rows
from .._utils import check_alpha, is_integer
from ..aggregation import Aggregator

MAX_STORED_DRAWS = 250_000_000


@dataclass(frozen=True)
class Plan:
    """The checked parameters. Where alpha is to be chosen, ``aggregator`` has the mean's."""

    ensemble: Any
    frozen: bool
    aggregator: Aggregator
    tuning: str | None
    oob_score: bool | Callable

    @property
    def out_of_bag_option(self) -> str | None:
        """Name the parameter that needs out-of-bag rows, if one does."""
        if self.tuning:
            return f"alpha={self.tuning!r}"
        return "oob_score" if self.oob_score else None


def make_plan(model: Any, ensemble: Any, frozen: bool) -> Plan:
    tuning = "oob" if isinstance(model.alpha, str) and model.alpha == "oob" else None
    alpha = np.inf if tuning else check_alpha(model.alpha, also_allowed=", or 'oob'")
    check_loss(model.oob_loss)
    aggregator = Aggregator.checked(alpha, model.method, model.n_draws, 0, model.n_jobs)
    if frozen:
        _check_frozen(ensemble, tuning)
    check_draws_fit(aggregator, _count_members(ensemble, frozen))
    plan = Plan(ensemble, frozen, aggregator, tuning, not frozen and _take_oob_score(ensemble))
    if plan.out_of_bag_option and (need := why_no_out_of_bag_rows(ensemble)):
        raise ValueError(
            f"{plan.out_of_bag_option} needs {need} Choose alpha with GridSearchCV and score with "
            "cross-validation instead."
        )
    return plan


def _check_frozen(ensemble: Any, tuning: str | None) -> None:
    if tuning == "oob":
        raise ValueError(
            "alpha='oob' is not available around a FrozenEstimator, whose training rows are "
            "unknown. Tune alpha with GridSearchCV on held-out rows instead."
        )
    check_is_fitted(ensemble)


def _count_members(ensemble: Any, frozen: bool) -> int:
    if frozen:
        return len(ensemble.estimators_)
    count = getattr(ensemble, "n_estimators", len(getattr(ensemble, "estimators", ())))
    return count if is_integer(count) else 1  # the ensemble refuses anything else itself


def check_draws_fit(aggregator: Aggregator, n_members: int) -> None:
    most = MAX_STORED_DRAWS // max(1, n_members)
    if aggregator.method == "sample" and aggregator.n_draws > most:
        raise ValueError(
            f"n_draws must be at most {most:,} for {n_members} members, since the model "
            f"stores its draws; got {aggregator.n_draws!r}. method='exact' needs no draws."
        )


def _take_oob_score(ensemble: Any) -> bool | Callable:
    """Switch off the ensemble's own out-of-bag score, which is the mean's, and return it."""
    oob_score: Any = getattr(ensemble, "oob_score", False)
    if not (isinstance(oob_score, bool | np.bool_) or callable(oob_score)):
        raise ValueError(f"oob_score must be True, False or a callable; got {oob_score!r}.")
    if oob_score:
        ensemble.oob_score = False
    return oob_score if callable(oob_score) else bool(oob_score)
