"""The Bayesian median of means. This package knows no estimator."""

from ._aggregator import Aggregator, each_output
from ._bmm import bmm
from ._closed_forms import row_means, row_medians
from ._draws import DirichletDraws
from ._probabilities import class_probabilities, mix_with_mean, with_all_classes
from ._sample import compiles
from .exact import densities, exact_quantiles, tail_probabilities

# The other names are for the rest of sklearn_bmm, and may change.
__all__ = ["bmm"]
