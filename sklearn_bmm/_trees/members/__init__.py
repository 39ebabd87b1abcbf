"""Reach a fitted ensemble's members, and collect their predictions in blocks of rows."""

from ._any import with_only
from ._base import ForestValues, Members, NodeValues
from ._kinds import (
    columns_by_member,
    has_categories,
    is_bag,
    is_tree,
    is_tree_class,
    is_vote,
    members_of,
)
from ._prediction import predict_rows
from ._rebuilt import PrunedValues, Traits, TreeSet
