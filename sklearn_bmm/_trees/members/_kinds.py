"""Tell which kind of members an ensemble has."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, VotingClassifier, VotingRegressor
from sklearn.tree import (
    DecisionTreeClassifier,
    DecisionTreeRegressor,
    ExtraTreeClassifier,
    ExtraTreeRegressor,
)

from ._any import BaggedMembers, ForestMembers, Voters
from ._base import Members
from ._trees import BaggedTrees, CategoricalTrees, Trees

_PLAIN_TREES = frozenset(
    {DecisionTreeRegressor, ExtraTreeRegressor, DecisionTreeClassifier, ExtraTreeClassifier}
)


def is_bag(ensemble: Any) -> bool:
    return isinstance(ensemble, BaggingRegressor | BaggingClassifier)


def is_vote(ensemble: Any) -> bool:
    return isinstance(ensemble, VotingRegressor | VotingClassifier)


def is_tree(member: Any) -> bool:
    """Tell whether a fitted member predicts the value of a leaf of its ``tree_``."""
    return is_tree_class(member) and hasattr(member, "tree_")


def is_tree_class(member: Any) -> bool:
    """Tell whether it is a decision tree, fitted or not, that keeps scikit-learn's prediction."""
    if isinstance(member, DecisionTreeClassifier):
        return type(member).predict_proba is DecisionTreeClassifier.predict_proba
    cls = DecisionTreeRegressor
    return isinstance(member, cls) and type(member).predict is cls.predict


def columns_by_member(ensemble: Any) -> list[NDArray]:
    """Give the columns of X that each member reads: all of them, unless it is in a bag."""
    everything = [np.arange(ensemble.n_features_in_)] * len(ensemble.estimators_)
    return getattr(ensemble, "estimators_features_", everything)


def has_categories(estimator: Any) -> bool:
    """Tell whether a fitted forest or tree splits on categories, as from scikit-learn 1.10 on."""
    return getattr(estimator, "is_categorical_", None) is not None


def members_of(
    ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any] | None = None
) -> Members:
    """Choose the fastest way that is right for every member of a fitted ensemble."""
    return _kind(ensemble, bool(params))(ensemble, n_outputs, owner, params or {})


def _kind(ensemble: Any, has_params: bool) -> type[Members]:
    """Return the class that reads ``tree_`` directly if that is safe, and a generic one if not."""
    if is_vote(ensemble):
        return Voters
    members = ensemble.estimators_
    generic = BaggedMembers if is_bag(ensemble) else ForestMembers
    if has_params or not _PLAIN_TREES.issuperset(map(type, members)):
        return generic
    # tree_ reads whichever columns it is told to. The generic way lets a tree object first.
    widths = [tree.n_features_in_ for tree in members]
    if not is_bag(ensemble):
        if widths.count(ensemble.n_features_in_) != len(members):
            return generic
        if has_categories(ensemble):
            return CategoricalTrees
        return generic if _any_has_categories(members) else Trees
    if widths != list(map(len, ensemble.estimators_features_)) or _any_has_categories(members):
        return generic
    return generic if _miss_a_class(ensemble) else BaggedTrees


def _any_has_categories(trees: list) -> bool:
    # Without a call for each tree, which would show in the time for one row.
    known = hasattr(trees[0], "is_categorical_")
    return known and bool([tree for tree in trees if tree.is_categorical_ is not None])


def _miss_a_class(bag: Any) -> bool:
    """Tell whether some member's sample lacked a class, so that it has fewer columns."""
    classes = getattr(bag, "classes_", None)
    return classes is not None and any(tree.n_classes_ != len(classes) for tree in bag.estimators_)
