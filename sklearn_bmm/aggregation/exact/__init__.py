"""``method="exact"``: the distribution of the weighted mean, by numerical integration."""

from ._distribution import densities, tail_probabilities
from ._quantiles import exact_medians, exact_quantiles

__all__ = ["densities", "exact_medians", "exact_quantiles", "tail_probabilities"]
