"""The distribution whose median is the Bayesian median of means."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils import (
    Floats,
    RandomStateLike,
    as_floats,
    batches,
    binary_unit,
    check_alpha,
    check_integer,
    finite_vector,
    to_seed,
)
from ..aggregation import (
    Aggregator,
    DirichletDraws,
    densities,
    exact_quantiles,
    row_means,
    tail_probabilities,
)

_VALUES_PER_BLOCK = 2**17  # 1 MiB for each temporary array
_HIGHEST_MOMENT = 1000  # the recursion's time grows as the square of the order


class DirichletMean:
    """The distribution of ``Y = sum(p * a)`` for weights ``p ~ Dirichlet(alpha, ..., alpha)``.

    It behaves as a frozen distribution of :mod:`scipy.stats`.

    Parameters
    ----------
    a : array-like of shape (n,)
        Finite real numbers. Masked entries are left out.
    alpha : float, default=1.0
        From 0 to ``numpy.inf``. At 0, Y is one of the values, picked at random; at infinity, or
        for constant values, Y is their mean. In these cases ``pdf`` is infinite where Y has mass
        and 0 elsewhere.

    Examples
    --------
    >>> from sklearn_bmm.stats import DirichletMean
    >>> triangular = DirichletMean([0, 1, 2])
    >>> triangular.cdf([0.5, 1.0]).round(6).tolist()
    [0.125, 0.5]
    >>> print(f"{triangular.pdf(0.5):.3f} {triangular.ppf(0.125):.3f} {triangular.var():.3f}")
    0.500 0.500 0.167
    """

    def __init__(self, a: ArrayLike, alpha: float = 1.0) -> None:
        self._alpha = check_alpha(alpha)
        values = np.sort(finite_vector(a))
        if self._alpha == np.inf or values[0] == values[-1]:
            values = row_means(values[None])
            self._alpha = 0.0
        self._unit = np.float64(binary_unit(np.abs(values).max()))
        self._values = values / self._unit

    def support(self) -> tuple[np.float64, np.float64]:
        """Give the least and the greatest value of Y."""
        return self._values[0] * self._unit, self._values[-1] * self._unit

    def cdf(self, x: ArrayLike) -> Any:
        """Give P(Y <= x) for each x."""
        return self._probability(x, upper=False)

    def sf(self, x: ArrayLike) -> Any:
        """Give P(Y > x) for each x, more accurately than ``1 - cdf(x)``."""
        return self._probability(x, upper=True)

    def pdf(self, x: ArrayLike) -> Any:
        """Give the density at each x. For small ``alpha`` it is infinite at the values."""
        points = self._scaled(x)
        result = np.where(np.isnan(points), np.nan, 0.0)
        if self._alpha == 0:
            return np.where(np.isin(points, self._values), np.inf, result)[()]
        inside = (self._values[0] <= points) & (points <= self._values[-1])
        result[inside] = self._in_blocks(densities, points[inside])
        return (result / self._unit)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Give the quantile at each level q, or NaN for a level outside [0, 1]."""
        levels = as_floats(q, "q")
        result = np.select([levels == 0, levels == 1], self._values[[0, -1]].tolist(), np.nan)
        inside = (levels > 0) & (levels < 1)
        if self._alpha == 0:
            result[inside] = np.quantile(
                self._values, levels[inside], method="averaged_inverted_cdf"
            )
        else:
            result[inside] = self._in_blocks(exact_quantiles, levels[inside])
        return (result * self._unit)[()]

    def median(self) -> np.float64:
        """Give the median, which is ``bmm(a, alpha=alpha)``."""
        return Aggregator(self._alpha, "exact")(self._values[None])[0] * self._unit

    def mean(self) -> np.float64:
        """Give the mean, which is that of the values."""
        return self._values.mean() * self._unit

    def var(self) -> np.float64:
        """Give the variance, ``var(a) / (n * alpha + 1)``."""
        return self.std() ** 2

    def std(self) -> np.float64:
        """Give the standard deviation."""
        return self._values.std() / np.sqrt(len(self._values) * self._alpha + 1) * self._unit

    def moment(self, order: int) -> np.float64:
        """Give E[Y ** order], for an order from 0 to 1,000, by the paper's recursion."""
        order = check_integer("order", order, 0, _HIGHEST_MOMENT)
        total = len(self._values) * self._alpha
        largest = np.abs(self._values).max() or 1.0
        power_means = np.array([np.mean((self._values / largest) ** k) for k in range(order + 1)])
        moments = np.ones(order + 1)
        coefficients = np.ones(1)
        for m in range(1, order + 1):
            moments[m] = coefficients @ (moments[:m] * power_means[m:0:-1])
            # The recursion's ratios of gamma functions, updated so that none can overflow.
            coefficients = np.append(coefficients * m, total) / (total + m)
        return moments[order] * (largest * self._unit) ** order

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: RandomStateLike = None
    ) -> Any:
        """Draw independent values of Y: an array of shape ``size``, or one number."""
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(check_integer("size", length, 0) for length in lengths)
        draws = DirichletDraws(
            int(np.prod(shape)), len(self._values), self._alpha, to_seed(random_state)
        )
        means = np.concatenate([np.empty(0), *(block @ self._values for block in draws.blocks())])
        return np.clip(means * self._unit, *self.support()).reshape(shape)[()]

    def _scaled(self, x: ArrayLike) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(as_floats(x, "x") / self._unit)

    def _probability(self, x: ArrayLike, upper: bool) -> Any:
        """Return ``sf`` if ``upper``, and otherwise ``cdf``."""
        points = self._scaled(x)
        values = self._values
        if self._alpha == 0:
            below = np.searchsorted(values, points, side="right") / len(values)
        else:
            below = np.asarray(points >= values[-1], dtype=np.float64)
        result = np.where(np.isnan(points), np.nan, 1 - below if upper else below)
        if self._alpha > 0:
            inside = (values[0] < points) & (points < values[-1])
            result[inside] = self._in_blocks(
                lambda *arguments: tail_probabilities(*arguments)[upper], points[inside]
            )
        return result[()]

    def _in_blocks(self, function: Callable[[Floats, Floats, float], Floats], at: Floats) -> Floats:
        """Call a function of sorted rows, points and alpha, with our values as every row."""
        result = np.empty(len(at))
        rows = np.broadcast_to(self._values, (len(at), len(self._values)))
        for block in batches(len(at), _VALUES_PER_BLOCK // len(self._values)):
            result[block] = function(rows[block], at[block], self._alpha)
        return result
