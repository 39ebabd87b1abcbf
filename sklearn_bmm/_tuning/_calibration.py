"""Calibrate quantiles and standard deviations of a new target on the held-out rows."""

import numpy as np

from .._members import Members, is_tree
from .._utils import Floats
from ._choice import Choice
from ._held_out import HeldOut
from ._judge import effective_rows
from ._quantiles import Entry, QuantileContest, TreeTargets
from ._scores import ROUNDING, ScoredRows, floors_of
from ._splits import group_codes
from ._training_set import FEWEST_ROWS
from ._uncertainty import SPREAD, Calibration, stretched
from ._unseen import FEWEST_MEMBERS

_STD_FLOORS = (0, 0.25, 0.5, 1, 2, 4, 8)


def calibrate(
    held_out: HeldOut,
    choice: Choice,
    members: Members,
    trees: TreeTargets | None,
    rests_on_copies: bool,
) -> Calibration | None:
    """Give None if no held-out row has a prediction."""
    data, spread = held_out.data, held_out.spread(choice.pooling)
    if (data.weights < 0).any():
        return None
    (predictions,) = held_out.predictions(choice.pooling, [choice.alpha])
    usable = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(predictions).all(axis=1)
    if are_enough := np.sum(usable & held_out.informative) >= FEWEST_ROWS:
        usable &= held_out.informative
    if not usable.any():
        return None
    rows, spread = held_out.rows[usable], spread[usable]
    y, shares = data.columns[rows], data.weights[rows] / data.weights[rows].sum()
    groups = None if data.groups is None else group_codes(data.groups, len(data.y))[rows]
    predictions, n_rows = predictions[usable], effective_rows(np.bincount(rows, shares))
    scored = [
        ScoredRows(rows, own, predicted, shares, n_rows, groups, bool(trees))
        for own, predicted in zip(y.T, predictions.T, strict=True)
    ]

    floors = floors_of(spread[..., 1:], y - spread[..., 0], shares)
    winners = list(map(_by_spread, scored, spread.swapaxes(0, 1), floors))
    stored = None
    if trees and are_enough and len(members) >= FEWEST_MEMBERS:
        contest = QuantileContest(held_out, usable, scored, trees, choice.pooling)
        for entries in contest.entries():
            winners = [b if b.loss < a.loss else a for a, b in zip(winners, entries, strict=True)]
        if any(winner.basis != SPREAD for winner in winners):
            stored = contest.to_store(winners)
    widths = (spread[..., 1:] + floors).sum(axis=2)
    std_floors, std_factors = _fit_std(y - predictions, widths, shares)
    scores, sorted_shares, effects = map(
        np.array, zip(*(w.sorted_scores for w in winners), strict=True)
    )
    return Calibration(
        scores=scores,
        shares=sorted_shares,
        n_rows=n_rows,
        design_effects=effects,
        floors=floors,
        limits=_limits(data.columns[data.weights > 0], members),
        std_floors=std_floors,
        std_factors=std_factors,
        predictor=[choice.alpha, *choice.pooling],
        rests_on_copies=rests_on_copies,
        trees=stored,
    )


def _by_spread(scored: ScoredRows, spread: Floats, floors: Floats) -> Entry:
    errors, widths = scored.y - spread[:, 0], spread[:, 1:] + floors
    found = scored.sorted(errors / np.where(errors > 0, widths[:, 1], widths[:, 0]))
    quantiles = stretched(scored.wanted_scores(*found), spread, floors)
    return Entry(scored.pinball_loss(quantiles), found, floors)


def _fit_std(errors: Floats, widths: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Fit std = factor * hypot(width, floor) to the errors, by the normal likelihood.

    Where the width says little about the error, a high floor keeps the std from varying by chance.
    """
    floors = np.multiply.outer(_STD_FLOORS, shares @ widths)
    scales = np.hypot(widths, floors[:, None])
    factors = np.sqrt(shares @ np.square(errors / scales))
    with np.errstate(divide="ignore"):
        best = np.argmin(np.log(factors) + shares @ np.log(scales), axis=0)
    outputs = np.arange(len(best))
    return floors[best, outputs], factors[best, outputs]


def _limits(y: Floats, members: Members) -> Floats:
    """Give trees their targets' range; their values stand in for targets that are not at hand."""
    trees = members.ensemble.estimators_
    if not all(map(is_tree, trees)):
        return np.tile([-np.inf, np.inf], (y.shape[1], 1))
    tables = [y, *(tree.tree_.value.reshape(-1, y.shape[1]) for tree in trees)]
    low = np.min([table.min(axis=0) for table in tables], axis=0)
    high = np.max([table.max(axis=0) for table in tables], axis=0)
    # A tree's mean of equal targets can round past them.
    ends = np.column_stack([y.min(axis=0), y.max(axis=0)])
    limits = np.column_stack([low, high])
    return np.where(np.isclose(limits, ends, rtol=ROUNDING, atol=0), ends, limits)
