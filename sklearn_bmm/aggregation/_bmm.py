"""The Bayesian median of means as a function of arrays."""

from typing import Any

from numpy.typing import ArrayLike

from .._utils import Axis, RandomStateLike, Samples
from ._aggregator import Aggregator


def bmm(
    a: ArrayLike,
    *,
    alpha: float = 1.0,
    method: str = "exact",
    n_draws: int = 1000,
    axis: Axis = 0,
    nan_policy: str = "propagate",
    keepdims: bool = False,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
) -> Any:
    """Compute the Bayesian median of means along an axis.

    This is the median of ``sum(p * a)`` when the weights ``p`` follow a
    Dirichlet(alpha, ..., alpha) distribution (Orenstein, *Robust Mean Estimation with the
    Bayesian Median of Means*).

    Parameters
    ----------
    a : array-like
        Real numbers. The masked entries of a masked array are left out.
    alpha : float, default=1.0
        From 0, the median, to ``numpy.inf``, the mean. What governs the result is ``alpha``
        times the number of values.
    method : {"exact", "sample", "approx"}, default="exact"
        ``"exact"`` integrates numerically, to within 1e-7 standard deviations of the data.
        ``"sample"`` takes the median over random weights. ``"approx"`` corrects the mean for
        skewness; it is the fastest, and poor for small ``alpha``.
    n_draws : int, default=1000
        Number of weight vectors for ``"sample"``, at most 10,000,000. They come in mirrored
        pairs, so an odd number is rounded up.
    axis : int, tuple of int or None, default=0
        The axes to reduce; None reduces all of them.
    nan_policy : {"propagate", "omit", "raise"}, default="propagate"
        Whether a NaN makes its slice NaN, is left out, or is an error.
    keepdims : bool, default=False
        Keep the reduced axes, with length one.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the draws of ``"sample"``. All slices of one length share their draws.
    n_jobs : int or None, default=None
        Number of joblib workers. The result does not depend on it.

    Returns
    -------
    numpy.float64 or ndarray
        For each slice, a value between its minimum and maximum. For ``alpha > 0`` a slice
        with an infinite value gives what its mean gives.

    Raises
    ------
    ValueError
        If ``a`` is empty or not numeric, or a parameter is invalid.
    RuntimeError
        If ``method="exact"`` does not converge.

    Examples
    --------
    >>> from sklearn_bmm import bmm
    >>> values = [1, 2, 3, 4, 100]
    >>> [round(float(bmm(values, alpha=alpha)), 2) for alpha in (0, 0.1, 1, float("inf"))]
    [3.0, 3.97, 18.02, 22.0]
    """
    aggregator = Aggregator.checked(alpha, method, n_draws, random_state, n_jobs)
    return Samples.parse(a, axis, nan_policy, keepdims).reduce(aggregator)
