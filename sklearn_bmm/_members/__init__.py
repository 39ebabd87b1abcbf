"""The predictions of a fitted ensemble's members."""

from ._base import Members
from ._kinds import has_categories, is_bag, is_vote, members_of
from ._pooling import (
    PLAIN,
    STATISTICS,
    Medians,
    PooledTrees,
    Pooling,
    is_tree,
    needs_medians,
    pool,
    tree_key,
)
from ._prediction import predict_rows
from ._samples import training_medians, training_rows
from ._trees import Leaves

__all__ = [
    "PLAIN",
    "STATISTICS",
    "Leaves",
    "Medians",
    "Members",
    "PooledTrees",
    "Pooling",
    "has_categories",
    "is_bag",
    "is_tree",
    "is_vote",
    "members_of",
    "needs_medians",
    "pool",
    "predict_rows",
    "training_medians",
    "training_rows",
    "tree_key",
]
