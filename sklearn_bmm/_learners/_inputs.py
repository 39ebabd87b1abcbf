"""Features on one scale and without gaps, for the net and the kernel. No target is used.

A number is the mean of its normal score and its softly clipped z-score, and is flat beyond its
training range. Each frequent value, such as a category's or NaN, gets an indicator. For the net, a
number is also cut into linear pieces (Gorishniy, Rubachev and Babenko, 2022).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .._model import Model, place_among, read_at
from .._storage import record
from .._utils import Floats, batches

_ROWS_AT_ONCE = 1024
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
        return self.model.predict(table.with_numbers(self._inputs))

    def _inputs(self, X: Any, X_held_out: Any) -> Any:
        return self._tables.inputs(X, X_held_out).astype(np.float64)  # to round alike in any batch

    @cached_property
    def _tables(self) -> "InputTables":
        return InputTables.of(self.inputs)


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


class InputTables(NamedTuple):
    """All the ``Input``s side by side, for a formula that also runs on the tensors of a graph.

    Each kind of input has the features that it reads. ``order`` puts them feature by feature.
    """

    values: Floats  # (features, knots), with the last repeated
    scores: Floats
    slopes: Floats
    of_pieces: NDArray
    starts: Floats
    lengths: Floats
    of_indicators: NDArray
    frequent: Floats
    of_gaps: NDArray
    order: NDArray

    @classmethod
    def of(cls, features: list[Input]) -> "InputTables":
        width = max(len(own.values) for own in features) + 1
        values, scores = (
            np.array([np.pad(own, (0, width - len(own)), "edge") for own in each])
            for each in ([own.values for own in features], [own.scores for own in features])
        )
        runs = np.diff(values, append=values[:, -1:])
        slopes = np.diff(scores, append=scores[:, -1:]) / np.where(runs > 0, runs, 1)
        places = np.arange(len(features))
        of_pieces = places.repeat([len(own.knots[1:]) for own in features])
        of_indicators = places.repeat([len(own.frequent) for own in features])
        of_gaps = places[[own.has_gaps for own in features]]
        return cls(
            values,
            scores,
            slopes,
            of_pieces,
            starts=np.concatenate([own.knots[:-1] for own in features]),
            lengths=np.concatenate([np.diff(own.knots) for own in features]),
            of_indicators=of_indicators,
            frequent=np.concatenate([own.frequent for own in features], dtype=np.float64),
            of_gaps=of_gaps,
            order=np.argsort(np.r_[places, of_pieces, of_indicators, of_gaps], kind="stable"),
        )

    def inputs(self, X: Any, X_held_out: Any) -> Any:
        """Return float32. Indicators come from X, in which a category's rows all have one value."""
        if isinstance(X, np.ndarray) and len(X) > _ROWS_AT_ONCE:
            blocks = batches(len(X), _ROWS_AT_ONCE)
            return np.concatenate([self.inputs(X[rows], X_held_out[rows]) for rows in blocks])
        is_known = np.equal(X_held_out, X_held_out)
        cells = np.where(is_known, X_held_out, 0.0)
        inside = np.maximum(cells, self.values[:, 0])
        places = place_among(self.values, inside)
        rises = read_at(self.slopes, places) * (inside - read_at(self.values, places))
        kinds = [np.where(is_known, rises + read_at(self.scores, places), 0.0)]
        if len(self.of_pieces):
            pieces = (cells.take(self.of_pieces, axis=1) - self.starts) / self.lengths
            pieces = np.minimum(np.maximum(pieces, 0.0), 1.0) - 0.5
            kinds.append(np.where(is_known.take(self.of_pieces, axis=1), pieces, 0.0))
        if len(self.of_indicators):
            kinds.append(
                np.where(np.equal(X.take(self.of_indicators, axis=1), self.frequent), 1.0, 0.0)
            )
        if len(self.of_gaps):
            kinds.append(np.where(is_known.take(self.of_gaps, axis=1), 0.0, 1.0))
        return np.concatenate(kinds, axis=1).astype(np.float32).take(self.order, axis=1)
