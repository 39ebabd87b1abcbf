"""Features on one scale and without gaps, for the net and the kernel. No target is used.

A number is the mean of its normal score and its softly clipped z-score, and is flat beyond its
training range. Each frequent value, such as a category's or NaN, gets an indicator. For the net, a
number is also cut into linear pieces (Gorishniy, Rubachev and Babenko, 2022).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .._model import Model, NewTable
from .._storage import record
from .._utils import Floats

_N_QUANTILES = 65
_SOFT_LIMIT = 3  # standard deviations
_FEWEST_EQUAL = 10  # rows, and also this share of them, make a value frequent
_LEAST_SHARE = 0.005
_SPIKE = 0.05  # the share that it takes among many values
_MOST_INDICATORS = 24  # of one feature
_MOST_PIECES = 12
_ROWS_FOR_A_PIECE = 700  # on a small table, pieces only add noise
_MOST_EXTRA_INPUTS = 600  # of each kind, so that a wide table stays quick
_MOST_ROWS = 50_000  # from which quantiles are known well enough


@record("input")
class Input(NamedTuple):
    """How one feature is standardised."""

    values: Floats  # whose ``scores`` are interpolated
    scores: Floats
    frequent: NDArray  # the values that get an indicator
    knots: Floats  # of its pieces
    has_gaps: bool


@record("standardised")
@dataclass(frozen=True)
class Standardised(Model):
    """A model of the ``inputs`` that the features become."""

    model: Model
    inputs: list[Input]

    def predict(self, table: Any) -> Any:
        X = table.numbers()
        inputs = inputs_of(self.inputs, X, X).astype(np.float64)  # to round alike in any batch
        return self.model.predict(NewTable.of_numbers(inputs))


def learn_inputs(X: NDArray, is_shifted: NDArray, has_pieces: bool) -> list[Input]:
    """Describe each feature. Pieces would misread one that ``is_shifted`` in held-out rows."""
    X = X[:: 1 + len(X) // _MOST_ROWS]
    room = _MOST_EXTRA_INPUTS // X.shape[1]
    n_pieces = min(_MOST_PIECES, len(X) // _ROWS_FOR_A_PIECE, room) if has_pieces else 0
    features = []
    for column, shifted in zip(X.T, is_shifted, strict=True):
        known = column[~np.isnan(column)].astype(np.float64)
        known = known if len(known) else np.zeros(1)
        values, counts = np.unique(known, return_counts=True)
        levels = (np.cumsum(counts) - counts / 2) / len(known)
        places = np.searchsorted(levels, np.linspace(0, 1, _N_QUANTILES))
        places = np.unique(np.minimum(places, len(values) - 1))
        z = (values[places] - known.mean()) / (known.std() or 1)
        scores = (ndtri(levels[places]) + z / np.hypot(1, z / _SOFT_LIMIT)) / 2

        commonest = np.argsort(-counts, kind="stable")[: min(_MOST_INDICATORS, room)]
        frequent = commonest[counts[commonest] >= max(_FEWEST_EQUAL, _LEAST_SHARE * len(X))]
        is_discrete = len(values) <= _MOST_INDICATORS or shifted
        if not is_discrete:  # only a spike stands out, such as that of zeros
            frequent = frequent[counts[frequent] >= _SPIKE * len(X)]
        knots = np.unique(np.quantile(known, np.linspace(0, 1, n_pieces + 1), method="nearest"))
        features.append(
            Input(
                values=values[places],
                scores=scores,
                frequent=values[frequent if len(values) > 2 else []].astype(np.float32),
                knots=knots if len(knots) > 2 and not is_discrete else knots[:0],
                has_gaps=bool(np.isnan(column).any()),
            )
        )
    return features


def inputs_of(features: list[Input], X: NDArray, X_held_out: NDArray) -> NDArray:
    """Return float32. Indicators come from X, in which a category's rows all have one value."""
    blocks = []
    for own, plain, column in zip(features, X.T, X_held_out.T, strict=True):
        is_missing = np.isnan(column)[:, None]
        knots = own.knots
        pieces = np.clip((column[:, None] - knots[:-1]) / np.diff(knots), 0, 1) - 0.5
        numbers = np.column_stack([np.interp(column, own.values, own.scores), pieces])
        blocks.append(np.where(is_missing, 0, numbers).astype(np.float32))
        blocks.append(plain[:, None] == own.frequent)
        if own.has_gaps:
            blocks.append(is_missing)
    return np.hstack(blocks, dtype=np.float32)
