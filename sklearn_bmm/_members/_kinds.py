"""Tell which kind of members an ensemble has."""

from typing import Any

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


def has_categories(estimator: Any) -> bool:
    return getattr(estimator, "is_categorical_", None) is not None


def members_of(
    ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any] | None = None
) -> Members:
    """Choose the fastest way that is right for every member of a fitted ensemble."""
    return _kind(ensemble, bool(params))(ensemble, n_outputs, owner, params or {})


def _kind(ensemble: Any, has_params: bool) -> type[Members]:
    if is_vote(ensemble):
        return Voters
    members = ensemble.estimators_
    plain_trees = not has_params and _PLAIN_TREES.issuperset(map(type, members))
    if is_bag(ensemble):
        return (
            BaggedTrees if plain_trees and not any(map(has_categories, members)) else BaggedMembers
        )
    if not plain_trees:
        return ForestMembers
    return CategoricalTrees if has_categories(ensemble) else Trees
