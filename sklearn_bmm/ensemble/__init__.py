"""Ensembles that aggregate their members with the Bayesian median of means."""

from ._bagging import BMMBaggingClassifier, BMMBaggingRegressor
from ._base import BaseBMMEnsemble as BaseBMMEnsemble  # for export
from ._display import AlphaPathDisplay
from ._forest import BMMRandomForest, BMMRandomForestClassifier
from ._wrapper import BMMEnsembleClassifier, BMMEnsembleRegressor

__all__ = [
    "AlphaPathDisplay",
    "BMMBaggingClassifier",
    "BMMBaggingRegressor",
    "BMMEnsembleClassifier",
    "BMMEnsembleRegressor",
    "BMMRandomForest",
    "BMMRandomForestClassifier",
]
