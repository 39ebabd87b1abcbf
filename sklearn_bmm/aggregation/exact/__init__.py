"""``method="exact"``: the distribution of the weighted mean, by numerical integration.

docs/method.md derives the integrals, over u, in the gaps between the values and a point. What makes
them hard, for a total concentration c, is met as follows.

- Gaps on many scales: the trapezoid rule after u = r sinh x, which converges exponentially.
- At small c the integrand falls only as u ** -c: beyond the smallest gap's scale, the nodes spread
  out exponentially.
- At small c the distribution function has a cusp at each value: a step that overshoots is taken in
  log distance, and a stalled one bisects the values.
- One huge value among many makes the integrand oscillate: the contour bends by pi / 8, towards the
  side where the transform decays.
- Over 2,000 values: gaps within 1% of each other become two weighted points with the same first
  three moments.
- Far tails: the contour passes through the saddle point of M(t) / t.
"""

from ._distribution import densities, tail_probabilities
from ._quantiles import exact_medians, exact_quantiles

__all__ = ["densities", "exact_medians", "exact_quantiles", "tail_probabilities"]
