"""Tell which kind of members an ensemble has."""

from typing import Any

from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from ._any import BaggedMembers, Voters
from ._base import Members
from ._trees import CategoricalTrees, Trees


def members_of(
    ensemble: Any, n_outputs: int, owner: str, params: dict[str, Any] | None = None
) -> Members:
    """Choose the fastest way to reach the members of a fitted ensemble."""
    first = ensemble.estimators_[0]
    plain_trees = (
        type(first) in (DecisionTreeRegressor, ExtraTreeRegressor)
        and getattr(first, "is_categorical_", None) is None
        and not params
    )
    kind: type[Members]
    if isinstance(ensemble, VotingRegressor):
        kind = Voters
    elif plain_trees:
        kind = Trees
    else:
        kind = BaggedMembers if isinstance(ensemble, BaggingRegressor) else CategoricalTrees
    return kind(ensemble, n_outputs, owner, params or {})
