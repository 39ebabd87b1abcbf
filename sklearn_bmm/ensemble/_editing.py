"""Give a fitted ensemble other members, to merge or prune, or refuse them."""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._trees import has_categories, is_bag, is_tree, is_vote


def check_members(model: Any, members: list, added: list) -> None:
    """Refuse a list that the fitted model could not answer for; ``added`` are new to it."""
    ensemble = model.ensemble_
    kind = "classifier" if is_classifier(model) else "regressor"
    if not members:
        raise ValueError("estimators_ must hold at least one member; got none.")
    if added and has_categories(ensemble):
        raise ValueError(
            "estimators_ must hold only this forest's own trees with categorical_features; got "
            f"{len(added)} other(s), which may encode the categories differently."
        )
    if added and model.trend_ is not None:
        raise ValueError(
            f"estimators_ must hold only this model's own trees with a trend; got {len(added)} "
            "other(s), whose training rows are unknown. Fit the models to be merged with alpha=1."
        )
    if added and model.pool_statistic_ == "median":
        raise ValueError(
            "estimators_ must hold only this model's own trees with pool_statistic_='median'; "
            f"got {len(added)} other(s), whose training targets are unknown. Fit the models to "
            "be merged with alpha=1."
        )
    if model.pool_size_ > 1 and not all(map(is_tree, added)):
        raise ValueError("estimators_ must hold only trees in a pooled model; got another member.")
    expected = getattr(ensemble, "n_features_in_", None), model.n_outputs_
    for member in added:
        if not hasattr(member, "predict") or is_classifier(member) != is_classifier(model):
            raise ValueError(f"estimators_ must hold fitted {kind}s; got {member!r}.")
        check_is_fitted(member)
        if is_classifier(model):
            _check_classes(member, ensemble.classes_)
        found = (
            getattr(member, "n_features_in_", expected[0]),
            getattr(member, "n_outputs_", expected[1]),
        )
        if found != expected:
            raise ValueError(
                f"estimators_ must hold members whose (features, outputs) number {expected}; "
                f"got {member!r} with {found}."
            )


def _check_classes(member: Any, classes: NDArray) -> None:
    """An ensemble's members know the classes by number. Probabilities may also go by label."""
    numbers = list(range(len(classes)))
    known = np.asarray(member.classes_).tolist()
    if known != numbers and not (known == classes.tolist() and hasattr(member, "predict_proba")):
        raise ValueError(
            f"estimators_ must hold members that know the {len(classes)} classes "
            f"{classes.tolist()}, or their numbers {numbers}; got {member!r} with {known}."
        )


def with_members(earlier: Any, members: list) -> Any:
    """Give a copy of the ensemble, which may be the user's frozen one, with these members."""
    ensemble = copy(earlier)
    ensemble.estimators_ = members
    if is_vote(ensemble):
        names = {id(member): name for name, member in earlier.named_estimators_.items()}
        named = {names.get(id(member), f"added_{id(member):x}"): member for member in members}
        ensemble.estimators = list(named.items())
        ensemble.named_estimators_ = Bunch(**named)
        ensemble.weights = None
        return ensemble
    ensemble.n_estimators = len(members)
    if is_bag(ensemble):
        ensemble.estimators_features_ = _columns_of(members, earlier)
    return ensemble


def _columns_of(members: list, bag: Any) -> list[NDArray]:
    """Return each member's columns: those it had in this bag, or all for one from elsewhere."""
    known = {}
    if len(bag.estimators_) == len(bag.estimators_features_):
        known = dict(zip(map(id, bag.estimators_), bag.estimators_features_, strict=True))
    everything = np.arange(bag.n_features_in_)
    takes_all = all(np.array_equal(columns, everything) for columns in bag.estimators_features_)
    if not takes_all and not all(id(member) in known for member in members):
        raise ValueError(
            "estimators_ must hold only this bag's own members when it samples features; got "
            "others, whose columns are unknown. Merge scikit-learn's bags and freeze the result."
        )
    return [known.get(id(member), everything) for member in members]
