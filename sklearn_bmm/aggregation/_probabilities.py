"""Class probabilities from the BMM of each class's member probabilities."""

import numpy as np
from numpy.typing import NDArray

from .._utils import Floats
from ._aggregator import SHARE_OF_THE_MEAN, Aggregator, each_output

_ROWS_THAT_TELL = 64  # a sample that shows whether most rows are votes


def class_probabilities(aggregator: Aggregator, members: Floats) -> Floats:
    """Reduce (rows, classes, members) to (rows, classes)."""
    totals = members.sum(axis=2)
    means = totals / members.shape[2]
    if aggregator.alpha == np.inf:
        return means
    if members.shape[1] != 2:
        return mix_with_mean(
            _each_class(aggregator, members, totals), means, aggregator.share_of_mean
        )
    second = _each_class(aggregator, members[:, 1:], totals[:, 1:])  # the BMM commutes with 1 - p
    return mix_with_mean(np.hstack([1 - second, second]), means, aggregator.share_of_mean)


def mix_with_mean(medians: Floats, means: Floats, share: float = SHARE_OF_THE_MEAN) -> Floats:
    """Make each row of BMMs sum to 1, or take the mean if all are zero, and mix the mean in."""
    medians = np.maximum(medians, 0)
    totals = medians.sum(axis=1, keepdims=True)
    shares = np.divide(medians, totals, out=means.copy(), where=totals > 0)
    return (1 - share) * shares + share * means


def _each_class(aggregator: Aggregator, members: Floats, totals: Floats) -> Floats:
    """Pure leaves vote 0 or 1, so that one BMM serves all the rows with as many votes."""
    some = slice(None, None, max(1, len(members) // _ROWS_THAT_TELL))
    if _are_votes(members[some], totals[some]).mean() < 0.5:  # picking them out would not pay
        return each_output(aggregator, members)
    is_vote = _are_votes(members, totals)
    counts, which = np.unique(np.rint(totals[is_vote]), return_inverse=True)
    ballots = np.arange(members.shape[2]) < counts[:, None]
    medians = aggregator(np.concatenate([ballots, members[~is_vote]]))
    result = np.empty(totals.shape)
    result[is_vote], result[~is_vote] = medians[which], medians[len(counts) :]
    return result


def _are_votes(members: Floats, totals: Floats) -> NDArray:
    """Mark the (row, class) pairs whose members all say 0 or 1, and so equal their squares."""
    return np.einsum("rcn,rcn->rc", members, members) == totals


def with_all_classes(probabilities: Floats, known: NDArray, classes: NDArray) -> Floats:
    """Widen the last axis from the ``known`` classes to all the sorted ``classes``."""
    result = np.zeros((*probabilities.shape[:-1], len(classes)))
    result[..., np.searchsorted(classes, known)] = probabilities
    return result
