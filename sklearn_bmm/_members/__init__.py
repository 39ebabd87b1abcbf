"""The predictions of a fitted ensemble's members."""

from ._base import Members
from ._kinds import members_of
from ._prediction import predict_rows

__all__ = ["Members", "members_of", "predict_rows"]
