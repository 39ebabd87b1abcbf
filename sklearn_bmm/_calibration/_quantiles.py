"""Choose for each output what the trees take their quantiles of, and at which pool size."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._held_out import HeldOut, UnseenRows
from .._nodes import Pooling, packed
from .._predictor import (
    DETRENDED,
    ERRORS,
    SPREAD,
    TARGETS,
    Baseline,
    Predictor,
    SortedMembers,
    margin_for,
)
from .._utils import Floats, batches
from ..aggregation import Aggregator
from ._scores import ScoredRows, floors_of


class QuantileFit(NamedTuple):
    """One output's candidate, calibrated."""

    loss: float
    sorted_scores: tuple
    floors: Floats
    basis: str = SPREAD
    pooling: Pooling = Pooling(2**31)  # with the spread, the trees' quantiles go unused


class QuantileSearch:
    """The candidates on the ``usable`` held-out rows; ``model`` still has its node values."""

    def __init__(
        self,
        held_out: HeldOut,
        usable: NDArray,
        scored: list[ScoredRows],
        model: Predictor,
        out_of_bag: UnseenRows | None,
    ) -> None:
        assert model.node_values is not None
        self._held_out, self._usable, self._scored = held_out, usable, scored
        self._model, self._node_values, self._out_of_bag = model, model.node_values, out_of_bag
        self._counts = held_out.counts()[usable]
        self._uniforms = np.random.default_rng(held_out.space.aggregator.seed).random(usable.sum())
        self._tables: dict[str, list[Floats]] = {}
        self._targets: dict[str, Any] = {
            TARGETS: held_out.data.columns,
            DETRENDED: self._node_values.y,
        }
        self._centre: list | None = None

    def best(self, by_spread: list[QuantileFit]) -> tuple[list[QuantileFit], dict | None]:
        """Give each output's best candidate, and what ``Calibration.trees`` must hold for them."""
        winners, usable = list(by_spread), self._usable
        for basis, pooling, members, baseline in self._candidates():
            for k in range(len(winners)):
                found = self._calibrated(k, members[usable, k], baseline.take((usable, k)))
                if found[0] < winners[k].loss:
                    winners[k] = QuantileFit(*found, basis, pooling)
        is_needed = any(winner.basis != SPREAD for winner in winners)
        return winners, self._to_store(winners) if is_needed else None

    def _to_store(self, winners: list[QuantileFit]) -> dict[str, Any]:
        node_values, by_output = self._node_values, []
        for output, winner in enumerate(winners):
            tables = self._final_tables(TARGETS if winner.basis == SPREAD else winner.basis)
            by_output.append(
                node_values.answers_from(
                    [table[:, output : output + 1] for table in tables], winner.pooling
                )
            )
        return {
            "bases": [winner.basis for winner in winners],
            "floors": np.array([winner.floors for winner in winners]),
            "margin": margin_for(
                len(node_values.trees), float(self._scored[0].shares @ self._counts)
            ),
            "centre": self._centre,
            "answers": packed(node_values, by_output),
        }

    def _calibrated(
        self, output: int, members: Floats, baseline: Baseline
    ) -> tuple[float, tuple, Floats]:
        scored, by_size = self._scored[output], self._model.proportional[output]
        ranked, rest = SortedMembers(members, self._counts), baseline.remove(scored.y)
        landmarks = ranked.landmarks()
        floors = floors_of(np.diff(landmarks), rest - landmarks[:, 1], scored.shares, by_size)
        found = scored.sorted(ranked.scores(rest, floors, self._uniforms))
        quantiles = baseline.restore(ranked.values(scored.wanted_scores(*found), floors))
        return scored.pinball_loss(quantiles), found, floors

    def _candidates(self) -> Iterator[tuple[str, Pooling, Floats, Baseline]]:
        """A fold's trees have no errors to go by but those of its test rows, which judge them."""
        held_out = self._held_out
        bases = {TARGETS: Baseline.flat(len(held_out.rows), len(self._scored))}
        if not held_out.has_folds:
            bases[ERRORS] = held_out.baseline().through(self._measure_errors()[..., None])
        if self._model.trend and (held_out.has_folds or any(self._model.proportional)):
            bases[DETRENDED] = held_out.baseline()
        poolings, found = held_out.space.quantile_poolings, {}
        if not held_out.has_folds and self._node_values.are_large:  # one table at a time
            found = {(b, p): self._members(b, p) for b in sorted(bases)[::-1] for p in poolings}
        for pooling in poolings:
            for basis, baseline in bases.items():
                members = found[basis, pooling] if found else self._members(basis, pooling)
                yield basis, pooling, members, baseline

    def _members(self, basis: str, pooling: Pooling) -> Floats:
        if self._held_out.has_folds:
            return self._held_out.fold_quantiles(basis == DETRENDED, pooling)
        answers = self._node_values.answers_from(self._final_tables(basis), pooling)
        return self._held_out.sorted_members(answers)

    def _final_tables(self, basis: str) -> list[Floats]:
        if basis not in self._tables:
            if self._node_values.are_large:
                self._tables.clear()
            self._tables[basis] = self._node_values.quantile_tables(self._targets[basis])
        return self._tables[basis]

    def _measure_errors(self) -> Floats:
        """Give the held-out centres: the pooled members' mean or median, which need no draws."""
        held_out, model, out_of_bag = self._held_out, self._model, self._out_of_bag
        assert out_of_bag is not None
        y, alphas = held_out.data.columns, (0, np.inf)
        ends = held_out.predictions(model.pooling, alphas)
        errors = ends[:, self._usable] - y[held_out.rows[self._usable]]
        misses = self._scored[0].shares @ np.abs(errors)
        best = int(np.argmin(np.log(np.maximum(misses, 1e-300)).sum(axis=1)))
        self._centre = [alphas[best], *model.pooling]
        centres = np.empty(y.shape)
        centres[held_out.rows] = ends[best]
        others = np.setdiff1d(np.arange(len(y)), held_out.rows, assume_unique=True)
        centre = replace(model, aggregator=Aggregator(alphas[best], "sample"), cache={})
        for some in batches(len(others), self._node_values.rows_at_once):
            centres[others[some]] = centre.predict(out_of_bag.take(others[some]))[..., 0]
        baseline = model.baseline(out_of_bag) or Baseline.flat(*y.shape)
        errors = baseline.through(centres[..., None]).remove(y)
        self._targets[ERRORS] = np.nan_to_num(errors)
        return ends[best]
