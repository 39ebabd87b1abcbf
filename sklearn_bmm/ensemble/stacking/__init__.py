"""Stack several kinds of model, each the Bayesian median of means of its folds."""

from ._estimators import BMMStackingClassifier, BMMStackingRegressor
