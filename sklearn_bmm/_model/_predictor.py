"""A fitted model as one value. ``predict``, the out-of-bag score and the export all read it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._folds import FEWEST_ROWS
from .._trees import (
    ForestValues,
    Members,
    NodeStatistics,
    NodeValues,
    Pooling,
    Tables,
    is_tree,
    unpacked,
)
from .._utils import Floats, warn
from ..aggregation import Aggregator
from ._rows import NewRows, QuantileRows, Rows
from ._trend import NONE, PROPORTIONAL, Baseline, Rescaling, Trend, clipped
from ._uncertainty import ERRORS, SPREAD, TARGETS, Calibration

# What the trees' node values are asked for: the prediction, the spread, their own quantiles, and
# the centre from which those of errors are measured.
PREDICTION, UNPOOLED, QUANTILES, CENTRE = "prediction", "unpooled", "quantiles", "centre"


@dataclass
class Predictor:
    """A fitted model. Its formulas return shape (n_rows, n_outputs, k).

    They take ``Rows``, which may be arrays or the tensors of an ONNX graph. ``node_statistics`` is
    at hand during ``fit``. Later it is derived from the stored ``tables``, and its node values are
    kept in ``cache``.
    """

    members: Members
    aggregator: Aggregator
    pooling: Pooling
    trend: Trend | None = None
    calibration: Calibration | None = None
    tables: Tables = field(default_factory=dict)
    cache: dict = field(default_factory=dict)
    node_statistics: NodeStatistics | None = None
    rescaling: Rescaling | None = None

    @property
    def proportional(self) -> list[bool]:
        """Tell for each output whether a trend multiplies it."""
        forms = self.trend.forms if self.trend else [NONE] * self.members.n_outputs
        return [form == PROPORTIONAL for form in forms]

    def predict(self, rows: Rows) -> Any:
        """Return the prediction, or the class probabilities, with k = 1."""
        return self.rescaled(self._centres(rows, self.baseline(rows), PREDICTION, self.aggregator))

    def rescaled(self, values: Any) -> Any:
        return self.rescaling.of(values) if self.rescaling else values

    def each_member(self, rows: NewRows) -> Floats:
        """Return what is aggregated, with k members."""
        values = rows.reduced(self.node_values(PREDICTION), None)
        baseline = self.baseline(rows)
        return self.rescaled(baseline.restore(values) if baseline else values)

    def std(self, rows: NewRows) -> Floats:
        """Return the standard deviation of a new target, with k = 1."""
        assert self.calibration is not None
        std = rows.reduced(self.node_values(UNPOOLED), self.calibration.std)
        baseline = self.baseline(rows)
        return std[..., None] * (baseline or Baseline()).scale

    def quantiles(self, rows: QuantileRows, levels: Floats) -> Any:
        """Return the quantiles at k levels. Each output has its own basis."""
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
            result = (
                of_basis
                if result is None
                else np.where((bases == basis)[:, None], of_basis, result)
            )
        return clipped(result, calibration.limits.T)

    def _origin(
        self, basis: str, trees: Any, rows: Rows, baseline: Baseline | None
    ) -> Baseline | None:
        """Give what the quantiles of this basis are measured from."""
        if basis != ERRORS:
            return None if basis == TARGETS else baseline
        centres = self._centres(rows, baseline, CENTRE, Aggregator(trees["centre"][0], "sample"))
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
        if self.calibration is None:
            return [PREDICTION]
        purposes = [PREDICTION, UNPOOLED] + [QUANTILES] * bool(self.calibration.trees)
        return purposes + [CENTRE] * (ERRORS in self.calibration.bases)

    def node_values(self, purpose: str) -> ForestValues | None:
        """Give the trees' node values, or None where the members speak for themselves."""
        trees: Any = self.calibration and self.calibration.trees
        if purpose == QUANTILES:
            return self._derived(purpose, lambda values: unpacked(values, trees["answers"]))
        pooling = Pooling(*trees["centre"][1:]) if purpose == CENTRE else self.pooling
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
        """Raise unless the standard deviation was calibrated for the model as it now is."""
        calibrated_for = self._calibrated("return_std").predictor
        if calibrated_for != [self.aggregator.alpha, *self.pooling]:
            raise ValueError(
                "return_std needs the alpha_ and the pooling of its calibration, "
                f"{calibrated_for}, and they have been changed. Call fit again."
            )

    def check_quantiles(self, levels: Floats, wanted: str, asked: str | None = None) -> None:
        """Raise without a calibration, and warn of a level that it has too few rows for.

        ``wanted`` names the method in the error, and ``asked`` the argument in the warning.
        """
        self._calibrated(wanted).warn_if_extreme(levels, asked)
        if self.members.has_monotonic_constraints:
            warn(
                f"{wanted} does not obey monotonic_cst, as only predict does: a quantile follows "
                "the spread of the members, which may rise or fall with any feature."
            )

    def _calibrated(self, wanted: str) -> Calibration:
        if self.calibration is None:
            raise ValueError(
                f"{wanted} needs held-out rows, and this {self.members.owner} has none on record. "
                "They come from a fit with alpha='auto', alpha='oob', a trend or oob_score=True, "
                f"on at least {FEWEST_ROWS} distinct rows of positive weight that some members "
                "missed. Assigning to estimators_ drops them, and version 0.1 stored none."
            )
        self.calibration.warn_if_duplicated(wanted)
        return self.calibration
