"""Models that hold only what predicting needs."""

from ._compact import compact
from ._estimators import CompactClassifier, CompactRegressor

# The classes are for stored models to name, and not for users to build.
__all__ = ["compact"]
