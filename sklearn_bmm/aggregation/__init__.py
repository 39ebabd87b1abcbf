"""The Bayesian median of means. This package knows no estimator."""

from ._bmm import bmm

__all__ = ["bmm"]
