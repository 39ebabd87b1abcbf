"""Fit a trend to what the trees miss on the held-out rows."""

from ._basis import importances_of, importances_of_lines
from ._fit import TrendFit, TrendFitter
from ._glm import Examples, fit_glm
from ._logistic import fit_additive
