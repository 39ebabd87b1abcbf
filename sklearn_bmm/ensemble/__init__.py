"""Ensembles that aggregate their members with the Bayesian median of means."""

from ._bagging import BMMBaggingRegressor
from ._display import AlphaPathDisplay
from ._forest import BMMRandomForest
from ._wrapper import BMMEnsembleRegressor

__all__ = ["AlphaPathDisplay", "BMMBaggingRegressor", "BMMEnsembleRegressor", "BMMRandomForest"]
