"""Choose for each output what the trees take their quantiles of, and at which pool size."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._members import AnswerBook, Pooling, Trend, packed
from .._utils import Floats, batches
from ..aggregation import Aggregator
from ._held_out import HeldOut
from ._ranks import Ladder, margin_for
from ._scores import ScoredRows, floors_of, scores_at
from ._uncertainty import DETRENDED, ERRORS, SPREAD, TARGETS
from ._unseen import UnseenRows

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_ROWS_AT_ONCE = 1000


class TreeTargets(NamedTuple):
    """The final ensemble's trees, with their training rows; ``book`` is around the trend."""

    book: AnswerBook
    trend: Trend | None
    out_of_bag: UnseenRows | None


class Entry(NamedTuple):
    """One output's candidate, calibrated."""

    loss: float
    basis: str
    pooling: Pooling
    sorted_scores: tuple[Floats, Floats, float]
    floors: Floats


def pinball_loss(quantiles: Floats, y: Floats, shares: Floats) -> float:
    errors = y[:, None] - quantiles
    return float(shares @ np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1))


class QuantileContest:
    """The candidates on the ``usable`` held-out rows, for a model with this pooling."""

    def __init__(
        self,
        held_out: HeldOut,
        usable: NDArray,
        scored: ScoredRows,
        trees: TreeTargets,
        pooling: Pooling,
    ) -> None:
        self._held_out, self._usable, self._scored = held_out, usable, scored
        self._trees, self._pooling = trees, pooling
        self._counts = held_out.counts()[usable]
        self._uniforms = np.random.default_rng(held_out.trials.aggregator.seed).random(usable.sum())
        self._tables: dict[str, list[Floats]] = {}
        self._centre: list | None = None

    def entries(self) -> Iterator[list[Entry]]:
        """Yield each candidate, for every output."""
        for basis, pooling, members, offsets in self._candidates():
            members, offsets = members[self._usable], offsets[self._usable]
            yield [
                self._entry(
                    basis, pooling, Ladder(members[:, output], self._counts), y, offsets[:, output]
                )
                for output, y in enumerate(self._scored.y.T)
            ]

    def to_store(self, winners: list[Entry]) -> dict[str, Any]:
        book, by_output = self._trees.book, []
        for output, winner in enumerate(winners):
            tables = self._final_tables(TARGETS if winner.basis == SPREAD else winner.basis)
            by_output.append(
                book.answers_from([table[:, [output]] for table in tables], winner.pooling)
            )
        return {
            "bases": [winner.basis for winner in winners],
            "floors": np.array([winner.floors for winner in winners]),
            "margin": margin_for(len(book.trees), float(self._scored.shares @ self._counts)),
            "centre": self._centre,
            "answers": packed(book, by_output),
        }

    def _entry(
        self, basis: str, pooling: Pooling, ladder: Ladder, y: Floats, offsets: Floats
    ) -> Entry:
        scored, rest = self._scored, y - offsets
        middle = ladder.values(np.array([0.5]), np.zeros(2))[:, 0]
        floors = floors_of(ladder.sides(), rest - middle, scored.shares)
        scores, shares, effect = found = scored.sorted(
            ladder.scores(rest, floors, self._uniforms), y
        )
        quantiles = ladder.values(scores_at(LEVELS, scores, shares, scored.n_rows / effect), floors)
        quantiles = np.clip(quantiles + offsets[:, None], y.min(), y.max())
        return Entry(pinball_loss(quantiles, y, scored.shares), basis, pooling, found, floors)

    def _candidates(self) -> Iterator[tuple[str, Pooling, Floats, Floats]]:
        """A fold's trees have no errors to go by but those of its test rows, which judge them."""
        held_out, book = self._held_out, self._trees.book
        bases = {TARGETS: np.zeros((len(held_out.rows), self._scored.y.shape[1]))}
        if not held_out.has_folds:
            bases[ERRORS] = self._measure_errors()
        elif self._trees.trend:
            bases[DETRENDED] = held_out.offsets()
        for pooling in held_out.trials.quantile_poolings:
            for basis, offsets in bases.items():
                if held_out.has_folds:
                    members = held_out.fold_quantiles(basis == DETRENDED, pooling)
                else:
                    answers = book.answers_from(self._final_tables(basis), pooling)
                    members = held_out.sorted_members(answers)
                yield basis, pooling, members, offsets

    def _final_tables(self, basis: str) -> list[Floats]:
        if basis not in self._tables:
            book = self._trees.book
            assert book.y is not None
            y = self._held_out.data.columns if basis == TARGETS else book.y
            self._tables[basis] = book.quantile_tables(y)
        return self._tables[basis]

    def _measure_errors(self) -> Floats:
        """Give the held-out centres: the pooled members' mean or median, which need no draws."""
        held_out, (book, trend, out_of_bag) = self._held_out, self._trees
        assert out_of_bag is not None
        y, alphas = held_out.data.columns, (0, np.inf)
        ends = held_out.predictions(self._pooling, alphas)
        misses = (
            np.abs(ends[:, self._usable] - self._scored.y).transpose(0, 2, 1) @ self._scored.shares
        )
        best = int(np.argmin(np.log(np.maximum(misses, 1e-300)).sum(axis=1)))
        self._centre = [alphas[best], *self._pooling]
        centres = np.empty(y.shape)
        centres[held_out.rows] = ends[best]
        others = np.setdiff1d(np.arange(len(y)), held_out.rows, assume_unique=True)
        # Large trees repay a large batch, and make its memory small beside their own.
        for some in batches(len(others), max(_ROWS_AT_ONCE, book.trees[0].tree_.node_count)):
            rows, aggregator = out_of_bag.take(others[some]), Aggregator(alphas[best], "sample")
            found = rows.predict(held_out.trials.task, aggregator, book.answers(self._pooling))
            centres[others[some]] = trend.clipped(found + trend.at(rows.table)) if trend else found
        self._tables[ERRORS] = book.quantile_tables(np.nan_to_num(y - centres))
        return ends[best]
