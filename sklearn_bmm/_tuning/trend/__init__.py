"""Fit a trend to what the trees miss on the held-out rows."""

from ._basis import Basis, basis_for, importances_of, importances_of_lines
from ._fit import TrendFit, TrendFitter
from ._sentinels import bounds_for_new_rows
