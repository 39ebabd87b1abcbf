"""Choose for each output what the trees take their quantiles of, and at which pool size.

That quantity is the *basis*: the targets, what a trend leaves of them, or the out-of-bag errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import (
    DETRENDED,
    ERRORS,
    SPREAD,
    TARGETS,
    Baseline,
    Forest,
    SortedMembers,
    TreeQuantiles,
    UnseenRows,
    rank_margin,
)
from ..._trees import Pooling, packed
from ..._utils import Floats
from ...aggregation import Aggregator
from .._held_out import HeldOut
from ._scores import ScoredRows, SortedScores, floors_of


class QuantileFit(NamedTuple):
    """One way to make an output's quantiles, calibrated, with its ``ScoredRows.losses``."""

    losses: tuple
    sorted_scores: SortedScores
    floors: Floats
    quantiles_at: Callable[[Floats], Floats]  # the held-out rows', at these scores
    basis: str = SPREAD
    pooling: Pooling = Pooling(2**31)  # with the spread, only the roots' quantiles are stored


def _rank(fit: QuantileFit) -> tuple:
    """Of equal losses the spread wins, and then the smallest pool size."""
    return fit.losses, fit.basis != SPREAD, fit.pooling


class QuantileSearch:
    """Try the trees' quantiles on the ``usable`` held-out rows.

    ``model`` still has its node values. Real folds come without ``out_of_bag``.
    """

    def __init__(
        self,
        held_out: HeldOut,
        usable: NDArray,
        model: Forest,
        out_of_bag: UnseenRows | None,
    ) -> None:
        assert model.node_statistics is not None
        self._held_out = held_out
        self._usable = usable
        self._scored: list[ScoredRows] = []
        self._model = model
        self._node_statistics = model.node_statistics
        self._out_of_bag = out_of_bag
        self._counts = held_out.counts()[usable]
        rng = np.random.default_rng(held_out.space.aggregator.seed)
        self._tie_breakers = rng.random(usable.sum())
        # Each basis by training row, of shape (n_rows, n_outputs).
        self._values: dict[str, Any] = {
            TARGETS: held_out.data.columns,
            DETRENDED: model.node_statistics.y,
        }
        self._centre: list | None = None  # the alpha and the pooling that the errors are taken from

    def best(
        self, scored: list[ScoredRows], by_spread: list[QuantileFit]
    ) -> tuple[list[QuantileFit], TreeQuantiles | None]:
        """Return each output's best fit, and what ``Calibration.trees`` must hold for them."""
        self._scored = scored
        sizes = self._held_out.space.quantile_poolings
        winners = list(by_spread)
        for basis, baseline, by_pooling in self._bases():
            for output, pooling in np.ndindex(len(winners), len(sizes)):
                cells = self._usable, output
                members = by_pooling[sizes[pooling]][cells]
                fit = self._calibrated(output, members, baseline.take(cells))
                fit = fit._replace(basis=basis, pooling=sizes[pooling])
                winners[output] = min(winners[output], fit, key=_rank)
        needs_trees = any(winner.basis != SPREAD for winner in winners)
        return winners, self._to_store(winners) if needs_trees else None

    def _bases(self) -> Iterator[tuple[str, Baseline, dict[Pooling, Floats]]]:
        """Yield each basis, what turns it back into a target, and the held-out rows' members."""
        held_out = self._held_out
        flat = Baseline.flat(len(held_out.rows), len(self._scored))
        if held_out.has_folds:
            # A fold's trees have no errors to go by but those of its test rows, which judge them.
            yield TARGETS, flat, held_out.target_quantiles(detrended=False)
            if self._model.trend:
                yield DETRENDED, held_out.baseline(), held_out.target_quantiles(detrended=True)
            return
        yield TARGETS, flat, held_out.quantiles_of(self._values[TARGETS])
        around_centres = held_out.baseline().through(self._measure_errors()[..., None])
        yield ERRORS, around_centres, held_out.quantiles_of(self._values[ERRORS])
        if any(self._model.proportional):
            yield DETRENDED, held_out.baseline(), held_out.quantiles_of(self._values[DETRENDED])

    def _calibrated(self, output: int, members: Floats, baseline: Baseline) -> QuantileFit:
        """Score each held-out target by its rank among its row's sorted ``members``."""
        scored = self._scored[output]
        ranked = SortedMembers(members, self._counts)
        targets = baseline.remove(scored.y)
        landmarks = ranked.landmarks()
        by_size = self._model.proportional[output]
        floors = floors_of(np.diff(landmarks), targets - landmarks[:, 1], scored.shares, by_size)
        sorted_scores = scored.sorted(ranked.scores(targets, floors, self._tie_breakers))

        def quantiles_at(scores: Floats) -> Floats:
            return baseline.restore(ranked.values(scores, floors))

        return QuantileFit(
            scored.losses(sorted_scores, quantiles_at), sorted_scores, floors, quantiles_at
        )

    def _measure_errors(self) -> Floats:
        """Find every training row's out-of-bag error, and return the held-out rows' centres.

        The centre is the pooled members' median or their mean, which need no draws.
        """
        held_out = self._held_out
        model = self._model
        assert self._out_of_bag is not None
        y = held_out.data.columns
        alphas = (0, np.inf)
        by_alpha = held_out.predictions(model.pooling, alphas)
        misses = np.abs(by_alpha[:, self._usable] - y[held_out.rows[self._usable]])
        mean_misses = self._scored[0].shares @ misses
        # By their logarithms, so that outputs in any unit count alike.
        best = int(np.argmin(np.log(np.maximum(mean_misses, 1e-300)).sum(axis=1)))
        self._centre = [alphas[best], *model.pooling]

        centres = np.empty(y.shape)
        centres[held_out.rows] = by_alpha[best]
        others = np.setdiff1d(np.arange(len(y)), held_out.rows, assume_unique=True)
        if len(others):
            centre = replace(model, aggregator=Aggregator(alphas[best], "sample"), cache={})
            centres[others] = centre.predict(self._out_of_bag.take(others))[..., 0]
        baseline = model.baseline(self._out_of_bag) or Baseline.flat(*y.shape)
        self._values[ERRORS] = np.nan_to_num(baseline.through(centres[..., None]).remove(y))
        return by_alpha[best]

    def _to_store(self, winners: list[QuantileFit]) -> TreeQuantiles:
        by_output = [
            (self._values[TARGETS if fit.basis == SPREAD else fit.basis][:, output], fit.pooling)
            for output, fit in enumerate(winners)
        ]
        mean_unseen = float(self._scored[0].shares @ self._counts)
        return TreeQuantiles(
            bases=[winner.basis for winner in winners],
            floors=np.array([winner.floors for winner in winners]),
            margin=rank_margin(len(self._node_statistics.trees), mean_unseen),
            centre=self._centre,
            answers=packed(self._node_statistics, by_output),
        )
