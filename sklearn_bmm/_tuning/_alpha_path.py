"""``alpha="oob"``: try alphas from the median to the mean on the out-of-bag rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils import Floats, binary_unit, check_choice, warn
from ..aggregation import Aggregator
from ._out_of_bag import OutOfBag, aggregate_unseen

_CONCENTRATIONS = np.array([0, 0.3, 1, 3, 10, 30, 100, np.inf])
_LOSSES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "squared_error": lambda y_true, y_pred: np.square(y_true - y_pred),
    "absolute_error": lambda y_true, y_pred: np.abs(y_true - y_pred),
}
_MOST_ROWS = 8000
_FEWEST_ROWS = 20
# With one or two members every alpha gives the same prediction.
_FEWEST_MEMBERS = 3
# More draws cost time without improving the choice.
_MOST_DRAWS = 256


def check_loss(loss: Any) -> None:
    if not callable(loss):
        check_choice("oob_loss", loss, _LOSSES, ", or a callable that gives a loss per row")


def choose_alpha(
    out_of_bag: OutOfBag, y: Floats, weights: Floats, loss: str | Callable, aggregator: Aggregator
) -> tuple[float, dict[str, Floats]]:
    """Give the alpha to use and the path: the mean, unless another is better beyond its noise."""
    alphas = _CONCENTRATIONS / len(out_of_bag.members)
    rows, predictions, informative = _candidate_predictions(out_of_bag, weights, alphas, aggregator)
    path = {"alpha": alphas} | {
        key: np.full(len(alphas), np.nan) for key in ("loss", "standard_error")
    }
    if informative < _FEWEST_ROWS:
        warn(
            f"alpha='oob' keeps the mean (alpha_=inf): too few out-of-bag rows. It needs "
            f"{_FEWEST_ROWS} rows that are each out of bag for {_FEWEST_MEMBERS} members, and has "
            f"{informative}. Use more rows or more members."
        )
        return np.inf, path

    y = y[rows]
    losses = np.array(
        [_row_losses(loss, y, candidate.reshape(y.shape)) for candidate in predictions]
    )
    shares = weights[rows] / weights[rows].sum()
    unit = binary_unit(np.abs(losses).max())
    excess = (losses - losses[-1]) / unit
    mean_excess = excess @ shares
    variance = np.square((excess - mean_excess[:, None]) * shares).sum(axis=1)
    standard_error = np.sqrt(variance * len(rows) / (len(rows) - 1))

    guarded = mean_excess + standard_error
    rounding = 1e-12 * np.abs(losses[-1]) @ shares / unit
    best = np.flatnonzero(guarded <= guarded.min() + rounding)[-1]  # ties go towards the mean
    path.update(loss=losses @ shares, standard_error=standard_error * unit)
    return float(alphas[best]), path


def _candidate_predictions(
    out_of_bag: OutOfBag, weights: Floats, alphas: Floats, aggregator: Aggregator
) -> tuple[Any, Floats, int]:
    """Give the usable rows, each alpha's predictions, and how many rows can tell alphas apart."""
    rows = np.flatnonzero(weights)
    if len(rows) > _MOST_ROWS:
        rows = np.sort(
            np.random.default_rng(aggregator.seed).choice(rows, _MOST_ROWS, replace=False)
        )
    # Draws stand in for "exact", which would take longer than the fit.
    method = "approx" if aggregator.method == "approx" else "sample"
    n_draws = min(aggregator.n_draws, _MOST_DRAWS) if aggregator.method == "sample" else _MOST_DRAWS
    candidates = [Aggregator(alpha, method, n_draws, aggregator.seed) for alpha in alphas]

    predictions = np.empty((len(alphas), len(rows), out_of_bag.members.n_outputs))
    n_unseen = np.empty(len(rows), dtype=int)
    for positions, members, unseen in out_of_bag.blocks(rows):
        predictions[:, positions] = aggregate_unseen(candidates, members, unseen)
        n_unseen[positions] = unseen.sum(axis=1)
    usable = np.isfinite(predictions).all(axis=(0, 2))
    return rows[usable], predictions[:, usable], int(np.sum(n_unseen[usable] >= _FEWEST_MEMBERS))


def _row_losses(loss: str | Callable, y_true: Floats, y_pred: Floats) -> Floats:
    function = loss if callable(loss) else _LOSSES[loss]
    values = np.asarray(function(y_true, y_pred), dtype=np.float64)
    if values.shape not in (y_true.shape, y_true.shape[:1]):
        raise ValueError(
            f"oob_loss must give one loss per row, shape {y_true.shape[:1]}; {loss!r} gave shape "
            f"{values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"oob_loss must give finite losses; {loss!r} gave NaN or infinity.")
    return values.reshape(len(values), -1).mean(axis=1)
