"""Bootstrap confidence intervals."""

import warnings
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import DegenerateDataWarning, bootstrap

from .._utils import (
    Axis,
    Floats,
    RandomStateLike,
    Samples,
    binary_unit,
    check_choice,
    check_integer,
    check_level,
    to_seed,
)
from ..aggregation import Aggregator

_MAX_RESAMPLES = 10_000_000  # more is surely a slip
_VALUES_PER_BATCH = 2**21  # 16 MiB of resamples
# Renamed in SciPy 1.15.
_RNG_KEYWORD = "rng" if "rng" in signature(bootstrap).parameters else "random_state"


class ConfidenceInterval(NamedTuple):
    """The result of :func:`confidence_interval`: the pair ``(low, high)``.

    Examples
    --------
    >>> from sklearn_bmm.stats import confidence_interval
    >>> low, high = confidence_interval([2.0, 2.0, 2.0])
    >>> float(high - low)
    0.0
    """

    low: Any
    high: Any


def confidence_interval(
    a: ArrayLike,
    *,
    confidence_level: float = 0.95,
    n_resamples: int = 2000,
    interval: str = "percentile",
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    axis: Axis = 0,
    nan_policy: str = "propagate",
    keepdims: bool = False,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
) -> ConfidenceInterval:
    """Bootstrap the Bayesian median of means, with the same draws for every resample.

    This is an interval for the mean of independent values. It is not a prediction interval, and
    it is not valid for the scores of cross-validation folds, whose training rows overlap.

    Parameters
    ----------
    a : array-like
        Real numbers, at least two in each slice. A slice with an infinite value gives NaN.
    confidence_level : float, default=0.95
        Between 0 and 1.
    n_resamples : int, default=2000
        Number of bootstrap resamples, from 2 to 10,000,000.
    interval : {"percentile", "bca"}, default="percentile"
        ``"bca"``, in any case of letters, corrects for bias and skewness, at the cost of one more
        BMM for each value. Where ties leave it undefined, it warns and gives the percentiles.
    alpha, method, n_draws, axis, nan_policy, keepdims, n_jobs : optional
        As in :func:`sklearn_bmm.bmm`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the resamples and the draws.

    Returns
    -------
    ConfidenceInterval
        ``low`` and ``high``, each shaped like the result of ``bmm``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_bmm.stats import confidence_interval
    >>> values = np.random.default_rng(0).normal(5, 1, size=50)
    >>> result = confidence_interval(values, random_state=0)
    >>> print(f"{result.low:.1f} to {result.high:.1f}")
    4.9 to 5.4
    """
    check_level("confidence_level", confidence_level)
    check_integer("n_resamples", n_resamples, 2, _MAX_RESAMPLES)
    spelled = interval.lower() if isinstance(interval, str) else interval
    options = {
        "method": check_choice("interval", spelled, ("percentile", "bca")),
        "confidence_level": confidence_level,
        "n_resamples": n_resamples,
    }
    seed = to_seed(random_state)
    aggregator = Aggregator.checked(alpha, method, n_draws, seed, n_jobs)
    samples = Samples.parse(a, axis, nan_policy, keepdims)
    if samples.rows.shape[1] < 2:
        raise ValueError("a must hold at least two values along axis for an interval; got one.")

    def reduce(rows: Floats) -> Floats:
        return np.array([_bounds(row, aggregator, seed, options) for row in rows]).T

    return ConfidenceInterval(*samples.reduce(reduce, leading_shape=(2,)))


def _bounds(values: Floats, aggregator: Aggregator, seed: int, options: dict) -> Floats:
    """Return one sample's interval. ``options`` go to SciPy's ``bootstrap``."""
    if len(values) < 2:
        warnings.warn("A slice has only one value left; its interval is NaN.", RuntimeWarning, 2)
    if len(values) < 2 or not np.isfinite(values).all():
        return np.full(2, np.nan)
    if values.min() == values.max():
        return values[:2]

    def statistic(resamples: Floats, axis: int) -> Floats:
        rows = resamples.reshape(-1, resamples.shape[axis])
        return aggregator(rows).reshape(resamples.shape[:-1])

    unit = binary_unit(np.abs(values).max())  # SciPy cubes the estimates
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        warnings.simplefilter("ignore", DegenerateDataWarning)
        result = bootstrap(
            (values / unit,),
            statistic,
            vectorized=True,
            batch=max(1, _VALUES_PER_BATCH // len(values)),
            **{_RNG_KEYWORD: np.random.default_rng(seed)},
            **options,
        )
    bounds = np.array(result.confidence_interval)
    if np.isnan(bounds).any():
        warnings.warn(
            "The BCa interval is undefined for these tied values; giving the percentile interval.",
            RuntimeWarning,
            stacklevel=2,
        )
        tail = (1 - options["confidence_level"]) / 2
        bounds = np.quantile(result.bootstrap_distribution, [tail, 1 - tail])
    return bounds * unit
