"""Ensembles that aggregate their members with the Bayesian median of means."""

from ._bagging import BMMBaggingClassifier, BMMBaggingRegressor
from ._boosted import BMMBoostedForest, BMMBoostedForestRegressor
from ._boosted_classifier import BMMBoostedForestClassifier
from ._classifier import ClassifierMethods
from ._display import AlphaPathDisplay
from ._forest import BMMRandomForest, BMMRandomForestClassifier, BMMRandomForestRegressor
from ._regressor import RegressorMethods
from ._stacking import BMMStackingClassifier, BMMStackingRegressor
from ._wrapper import BMMEnsembleClassifier, BMMEnsembleRegressor
from .inliers import BMMInlierRegressor

# The other names are for the rest of sklearn_bmm, and may change.
__all__ = [
    "AlphaPathDisplay",
    "BMMBaggingClassifier",
    "BMMBaggingRegressor",
    "BMMBoostedForest",
    "BMMBoostedForestClassifier",
    "BMMBoostedForestRegressor",
    "BMMEnsembleClassifier",
    "BMMEnsembleRegressor",
    "BMMInlierRegressor",
    "BMMRandomForest",
    "BMMRandomForestClassifier",
    "BMMRandomForestRegressor",
    "BMMStackingClassifier",
    "BMMStackingRegressor",
]
