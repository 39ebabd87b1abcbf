"""The predictions of a fitted ensemble's members."""

from ._any import forest_of
from ._base import Members
from ._kinds import is_bag, members_of
from ._prediction import predict_rows

__all__ = ["Members", "forest_of", "is_bag", "members_of", "predict_rows"]
