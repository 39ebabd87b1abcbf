"""Models that hold only what predicting needs."""

from ._compact import compact
from ._estimators import CompactClassifier, CompactRegressor
