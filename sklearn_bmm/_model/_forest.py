"""One fitted ensemble with its pooling, its trend and its BMM, as a part of a model."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._folds import FEWEST_ROWS
from .._storage import record
from .._trees import (
    ForestValues,
    Members,
    NodeStatistics,
    NodeValues,
    Pooling,
    Tables,
    is_tree,
    members_of,
    unpacked,
)
from .._utils import Floats, warn
from ..aggregation import Aggregator
from ._model import Model, Table
from ._rows import NewRows, QuantileRows, Rows
from ._trend import NONE, PROPORTIONAL, Baseline, Trend, clipped
from ._uncertainty import ERRORS, SPREAD, TARGETS, Calibration

# What the trees' node values are asked for: the prediction, the spread, their own quantiles, and
# the centre from which those of errors are measured.
PREDICTION, UNPOOLED, QUANTILES, CENTRE = "prediction", "unpooled", "quantiles", "centre"


@record("forest")
@dataclass(frozen=True)
class Forest(Model):
    """It may also be a bag or a vote.

    ``node_statistics`` is at hand during ``fit``. Later it is derived from the stored ``tables``,
    and its node values are kept in ``cache``.
    """

    members: Members
    aggregator: Aggregator
    pooling: Pooling
    trend: Trend | None = None
    calibration: Calibration | None = None
    tables: Tables = field(default_factory=dict)
    cache: dict = field(default_factory=dict)
    node_statistics: NodeStatistics | None = None
    trained_on: NDArray | None = None  # packed bits, if it was given only some of the model's rows
    only_predicts: bool = False  # if another part gives all the quantiles and the std

    def as_fields(self) -> dict[str, Any]:
        names = "aggregator", "pooling", "trend", "calibration", "tables", "trained_on"
        members = {name: getattr(self.members, name) for name in ("ensemble", "n_outputs", "owner")}
        return members | {name: getattr(self, name) for name in names}

    @classmethod
    def from_fields(cls, **stored: Any) -> "Forest":
        members = members_of(stored.pop("ensemble"), stored.pop("n_outputs"), stored.pop("owner"))
        return cls(members, **stored)

    @property
    def proportional(self) -> list[bool]:
        """Tell for each output whether a trend multiplies it."""
        forms = self.trend.forms if self.trend else [NONE] * self.members.n_outputs
        return [form == PROPORTIONAL for form in forms]

    def predict(self, table: Table) -> Any:
        rows = table.rows_for(self)
        return self._centres(rows, self.baseline(rows), PREDICTION, self.aggregator)

    def each_member(self, rows: NewRows) -> Floats:
        """Return what is aggregated, with k members."""
        values = rows.reduced(self.node_values(PREDICTION), None)
        baseline = self.baseline(rows)
        return baseline.restore(values) if baseline else values

    def std(self, table: Any) -> Floats:
        rows = table.rows_for(self)
        assert self.calibration is not None
        std = rows.reduced(self.node_values(UNPOOLED), self.calibration.std)
        baseline = self.baseline(rows)
        factors = self.calibration.segment_factors(partial(table.cells, self))
        return std[..., None] * (baseline or Baseline()).scale * factors

    def quantiles(self, table: Any, levels: Floats) -> Any:
        assert self.calibration is not None
        quantiles_at = partial(self._quantiles, table.rows_for(self))
        found = self.calibration.by_segment(quantiles_at, levels, partial(table.cells, self))
        return clipped(found, self.calibration.limits.T)

    def _quantiles(self, rows: QuantileRows, levels: Floats) -> Any:
        """Each output has its own basis."""
        calibration = self.calibration
        baseline = self.baseline(rows)
        assert calibration is not None
        scores = calibration.scores_at(levels)
        bases = np.array(calibration.bases)
        ranked = result = None
        if trees := calibration.trees:
            node_values = self.node_values(QUANTILES)
            assert node_values is not None
            ranked = rows.from_ranks(node_values, calibration, scores)
        for basis in sorted(set(bases)):
            of_basis = ranked
            if basis == SPREAD:
                of_basis = rows.from_spread(self.node_values(UNPOOLED), calibration, scores)
            if origin := self._origin(basis, trees, rows, baseline):
                of_basis = origin.restore(of_basis)
            if result is None:
                result = of_basis
            else:
                result = np.where((bases == basis)[:, None], of_basis, result)
        return clipped(result, calibration.limits.T)

    def _origin(
        self, basis: str, trees: Any, rows: Rows, baseline: Baseline | None
    ) -> Baseline | None:
        """Give what the quantiles of this basis are measured from."""
        if basis != ERRORS:
            return None if basis == TARGETS else baseline
        centres = self._centres(rows, baseline, CENTRE, Aggregator(trees.centre[0], "sample"))
        return (baseline or Baseline()).through(centres)

    def _centres(
        self, rows: Rows, baseline: Baseline | None, purpose: str, aggregator: Aggregator
    ) -> Any:
        """Every method commutes with the trend, so that is put back once, not on each member."""
        combined = rows.combined(self.node_values(purpose), aggregator)
        if baseline is None or self.trend is None:
            return combined
        return clipped(baseline.restore(combined), self.trend.limits)

    def baseline(self, rows: Rows) -> Baseline | None:
        """Return the trend at these rows, if there is one."""
        return self.trend.baseline(rows.sum_of_lines(self.trend)) if self.trend else None

    @property
    def purposes(self) -> list[str]:
        """Those for which the formulas may ask for ``node_values``."""
        if self.calibration is None or self.only_predicts:
            return [PREDICTION]
        purposes = [PREDICTION, UNPOOLED]
        if self.calibration.trees:
            purposes.append(QUANTILES)
        if ERRORS in self.calibration.bases:
            purposes.append(CENTRE)
        return purposes

    def node_values(self, purpose: str) -> ForestValues | None:
        """Give the trees' node values, or None where the members speak for themselves."""
        trees: Any = self.calibration and self.calibration.trees
        if purpose == QUANTILES:
            return self._derived(purpose, lambda values: unpacked(values, trees.answers))
        pooling = Pooling(*trees.centre[1:]) if purpose == CENTRE else self.pooling
        if purpose == UNPOOLED:
            pooling = pooling.unpooled(has_trend=self.trend is not None)
        if pooling.is_plain and self.trend is None:
            return None
        return self._derived(pooling, lambda values: values.node_values(pooling))

    def _derived(
        self, name: Hashable, derive: Callable[[NodeStatistics], list[NodeValues]]
    ) -> ForestValues:
        """Keep what is derived from the trees for as long as they are the same trees."""
        members = self.members.ensemble.estimators_
        try:
            trees = [member.tree_ for member in members]
        except AttributeError:
            trees = []
        identities = trees, [tree.node_count for tree in trees], self.trend is None
        kept = self.cache.get(name)
        if kept is None or kept[0] != identities:
            if not all(map(is_tree, members)):
                raise ValueError(
                    "A pooled model needs trees, and estimators_ holds another member."
                )
            values = self.node_statistics or NodeStatistics(
                members, self.tables, has_trend=bool(self.trend)
            )
            kept = self.cache[name] = identities, ForestValues(derive(values))
        return kept[1]

    def check_std(self) -> None:
        calibrated_for = self._calibrated("return_std").calibrated_for
        if calibrated_for != [self.aggregator.alpha, *self.pooling]:
            raise ValueError(
                "return_std needs the alpha_ and the pooling of its calibration, "
                f"{calibrated_for}, and they have been changed. Call fit again."
            )

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        self._calibrated(wanted).warn_if_extreme(levels, asked)
        if self.members.has_monotonic_constraints:
            warn(
                f"{wanted} of this stored model does not obey monotonic_cst: its quantiles follow "
                "the spread of the members. Call fit again for ones that do."
            )

    def calibrated_as(self) -> Calibration | None:
        return self.calibration

    def forests(self) -> Iterator["Forest"]:
        yield self

    def with_forests(self, change: Callable[["Forest"], "Forest"]) -> "Forest":
        return change(self)

    def for_new_rows(self, only_predicts: bool = False) -> "Forest":
        return replace(self, trained_on=None, only_predicts=only_predicts)

    def _calibrated(self, wanted: str) -> Calibration:
        if self.calibration is None:
            raise ValueError(
                f"{wanted} needs held-out rows, and this {self.members.owner} has none on record. "
                "They come from a fit with alpha='auto', alpha='oob', a trend or oob_score=True, "
                f"on at least {FEWEST_ROWS} distinct rows of positive weight that some members "
                "missed. Assigning to estimators_ drops them. Call fit again."
            )
        self.calibration.warn_if_duplicated(wanted)
        return self.calibration
