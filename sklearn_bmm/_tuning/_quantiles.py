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
from ._scores import ScoredRows, floors_of
from ._uncertainty import DETRENDED, ERRORS, SPREAD, TARGETS
from ._unseen import UnseenRows

_ROWS_AT_ONCE = 512


class TreeTargets(NamedTuple):
    """The final ensemble's trees, with their training rows; ``book`` is around the trend."""

    book: AnswerBook
    trend: Trend | None
    out_of_bag: UnseenRows | None


class Entry(NamedTuple):
    """One output's candidate, calibrated."""

    loss: float
    sorted_scores: tuple
    floors: Floats
    basis: str = SPREAD
    pooling: Pooling = Pooling(2**31)  # with the spread, the trees' quantiles go unused


class QuantileContest:
    """The candidates on the ``usable`` held-out rows, for a model with this pooling."""

    def __init__(
        self,
        held_out: HeldOut,
        usable: NDArray,
        scored: list[ScoredRows],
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
            each = zip(self._scored, members.swapaxes(0, 1), offsets.T, strict=True)
            yield [Entry(*self._calibrated(*output), basis, pooling) for output in each]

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
            "margin": margin_for(len(book.trees), float(self._scored[0].shares @ self._counts)),
            "centre": self._centre,
            "answers": packed(book, by_output),
        }

    def _calibrated(
        self, scored: ScoredRows, members: Floats, offsets: Floats
    ) -> tuple[float, tuple, Floats]:
        ladder, rest = Ladder(members, self._counts), scored.y - offsets
        landmarks = ladder.landmarks()
        floors = floors_of(np.diff(landmarks), rest - landmarks[:, 1], scored.shares)
        found = scored.sorted(ladder.scores(rest, floors, self._uniforms))
        quantiles = ladder.values(scored.wanted_scores(*found), floors) + offsets[:, None]
        return scored.pinball_loss(quantiles), found, floors

    def _candidates(self) -> Iterator[tuple[str, Pooling, Floats, Floats]]:
        """A fold's trees have no errors to go by but those of its test rows, which judge them."""
        held_out, book = self._held_out, self._trees.book
        bases = {TARGETS: np.zeros((len(held_out.rows), len(self._scored)))}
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
        errors = ends[:, self._usable] - y[held_out.rows[self._usable]]
        misses = self._scored[0].shares @ np.abs(errors)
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
