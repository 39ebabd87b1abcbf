"""The predictions of a fitted ensemble's members."""

from ._any import forest_of
from ._base import Members
from ._kinds import has_categories, is_bag, is_vote, members_of
from ._prediction import predict_rows

__all__ = [
    "Members",
    "forest_of",
    "has_categories",
    "is_bag",
    "is_vote",
    "members_of",
    "predict_rows",
]
