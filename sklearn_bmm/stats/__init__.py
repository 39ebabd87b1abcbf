"""Intervals, the distribution behind the Bayesian median of means, and its classical relatives."""

from ._classical import median_of_means, median_of_weighted_means
from ._dirichlet_mean import DirichletMean
from ._hodges_lehmann import hodges_lehmann
from ._interval import ConfidenceInterval, confidence_interval
from ._select_alpha import select_alpha

__all__ = [
    "ConfidenceInterval",
    "DirichletMean",
    "confidence_interval",
    "hodges_lehmann",
    "median_of_means",
    "median_of_weighted_means",
    "select_alpha",
]
