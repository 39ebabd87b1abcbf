"""Tell, before it is fitted, whether an ensemble will have rows that its members did not see."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.ensemble import AdaBoostRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._model import UnseenRows
from .._trees import is_bag, is_tree, is_vote

# New rows miss each with a probability of about a third, so never reach all of these.
_LONE_LEAVES_THAT_PROVE_IT = 200


class WeightsEveryPart:
    """A mixin for our estimators, which hand sample weights to all of their parts.

    For a part that takes no weights, they repeat the rows or refuse the fit.
    """


def why_no_out_of_bag_rows(ensemble: Any) -> str | None:
    """Finish the sentence "<option> needs ...", or give None if it has them."""
    name = type(ensemble).__name__
    if not hasattr(ensemble, "bootstrap"):
        return f"out-of-bag rows, and {name} has none."
    if not ensemble.bootstrap:
        return (
            "out-of-bag rows, which are only available if bootstrap=True; got "
            f"bootstrap={ensemble.bootstrap!r}."
        )
    if not is_bag(ensemble):
        return None
    if ensemble.warm_start:
        return (
            f"warm_start=False for a bag; got warm_start=True. {name} forgets which rows its "
            "earlier members were trained on."
        )
    if get_config()["enable_metadata_routing"] and (blind := sees_every_row(ensemble)):
        return (
            f"out-of-bag rows, and {blind} would see every row: with metadata "
            "routing, the bag hands its bootstrap as sample_weight to the parts of estimator that "
            "request it. Call set_fit_request(sample_weight=False) on those parts."
        )
    return None


def sees_every_row(ensemble: Any) -> str | None:
    """Name a part of a bag's member that would learn from the rows of weight zero, if there is one.

    A bag hands its bootstrap over as weights to any member that takes them.
    """
    member = getattr(ensemble, "estimator", None)
    if not (is_bag(ensemble) and hasattr(member, "fit") and _takes_weights(member)):
        return None
    return next((type(blind).__name__ for blind in _unweighted(member)), None)


def _takes_weights(estimator: Any) -> bool:
    """Tell whether a bag would hand it ``sample_weight``."""
    if get_config()["enable_metadata_routing"]:
        return bool(get_routing_for_object(estimator).consumes("fit", ["sample_weight"]))
    return has_fit_parameter(estimator, "sample_weight")


def _unweighted(estimator: Any, can_get_weights: bool = True) -> list[Any]:
    """List the parts of an estimator that learn from y and get no sample weights."""
    if isinstance(estimator, FrozenEstimator):
        return []
    gets_weights = can_get_weights and _takes_weights(estimator)
    if gets_weights and _answers_for_its_parts(estimator):
        return []
    if not gets_weights and _learns_from_y(estimator):
        return [estimator]
    return [
        blind
        for name, part in estimator.get_params().items()
        if "__" not in name and hasattr(part, "fit") and hasattr(part, "get_params")
        for blind in _unweighted(part, gets_weights)
    ]


def _answers_for_its_parts(estimator: Any) -> bool:
    """Tell whether an estimator that gets the weights makes sure that all its parts obey them."""
    if hasattr(estimator, "bootstrap") or not hasattr(estimator, "get_params"):
        return True  # it draws its rows by the weights, or has no parts to be found
    if get_config()["enable_metadata_routing"]:
        return isinstance(get_routing_for_object(estimator), MetadataRequest)
    return isinstance(estimator, WeightsEveryPart | AdaBoostRegressor)  # AdaBoost draws the rows


def _learns_from_y(estimator: Any) -> bool:
    if hasattr(estimator, "score_func"):  # a univariate selector, whose tags call y optional
        return True
    return not hasattr(estimator, "steps") and get_tags(estimator).target_tags.required


def frozen_learner_in(estimator: Any) -> Any:
    """Return an estimator in it that has learned from targets and will not be refitted, or None."""
    if isinstance(estimator, FrozenEstimator):
        inner = estimator.estimator
        parts = [inner, *inner.get_params().values()]
        has_learned = (_learns_from_y(part) for part in parts if isinstance(part, BaseEstimator))
        return inner if hasattr(inner, "predict") or any(has_learned) else None
    frozen = (own for own in estimator.get_params().values() if isinstance(own, FrozenEstimator))
    return next((found for found in map(frozen_learner_in, frozen) if found is not None), None)


def check_unseen(rows: UnseenRows) -> None:
    """Refuse a frozen ensemble's own training rows: they reach every leaf that holds one row.

    About as many new rows miss a third or so of those leaves.
    """
    trees = rows.members.ensemble.estimators_
    if is_vote(rows.members.ensemble) or not all(map(is_tree, trees)):
        return
    if len(rows.positions) > 2 * trees[0].tree_.n_node_samples[0]:
        return
    n_lone_leaves = 0
    for tree, leaves in zip(trees, rows.members.each_leaves(rows.table), strict=True):
        lone = np.flatnonzero(tree.tree_.n_node_samples == 1)
        if not np.isin(lone, leaves).all():
            return
        n_lone_leaves += len(lone)
        if n_lone_leaves >= _LONE_LEAVES_THAT_PROVE_IT:
            raise ValueError(
                "X must be rows that the frozen ensemble has not seen, for alpha='auto'; got the "
                "rows that it was trained on. Pass other rows, or a number for alpha, or do not "
                "freeze the ensemble, so that it is grown again."
            )
