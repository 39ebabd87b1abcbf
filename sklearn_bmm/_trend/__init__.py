"""Fit a trend to what the trees miss on the held-out rows."""

from ._fit import TrendFit, TrendFitter
