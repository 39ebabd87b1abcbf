"""What a mean loss can hide. Each guard watches for one kind of harm.

A candidate with the lowest held-out loss is still passed over if a guard objects to it.

================  ================================================================================
``LogLoss``       Sharper probabilities gain a little in Brier score, and lose much in log loss
``EachOutput``    An output in small units is sacrificed to one in large units
``RareClasses``   Pooling blurs a rare class that the plain trees find
``Repeats``       Pooling blurs the rows that will come again, as those of recurring inputs do
``Totals``        The predictions do not add up to the targets' total
``Quintiles``     A trend's slope, set by the large rows, swamps the small ones
================  ================================================================================

``_choice.py`` asks them about a pooling and an alpha, the last only for several outputs.
``_forms.py`` asks ``EachOutput``, ``Totals`` and ``Quintiles`` about a trend.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._folds import aims_at_the_mean
from .._trees import Pooling
from .._utils import Floats
from ._judge import Judge
from ._totals import are_non_negative, misses_the_total


@dataclass
class Guard(ABC):
    """Compare a candidate's held-out predictions with those of the judge's default."""

    judge: Judge

    @abstractmethod
    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        """Take shape (n_rows, n_outputs). Return a flag for each output, or one for them all."""


class LogLoss(Guard):
    """Object to a candidate of the Brier score whose log loss is any worse."""

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        judge = self.judge
        if judge.loss != "brier":
            return np.array([False])
        before = judge.row_losses(judge.default, "log_loss")
        after = judge.row_losses(predictions, "log_loss")
        return np.array([(after - before) @ judge.comparison.shares > 0])


class EachOutput(Guard):
    """Object where an output's own loss clearly rises."""

    # Outputs share one pooling, so with no slack one of many would always object.
    SLACK = 0.05

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        judge = self.judge
        if judge.data.n_outputs == 1:
            return np.array([False])
        before = judge.output_losses(judge.default)
        after = judge.output_losses(predictions)
        pairs = zip(before.T, after.T, strict=True)
        return np.array([judge.comparison.clearly_loses(*pair, self.SLACK) for pair in pairs])


class RareClasses(Guard):
    """Object where a pooling loses much of the recall of a rare class that the default finds."""

    # Found by trial on the simulated classes of benchmarks/harm.py.
    RARE = 0.1  # of the rows. A larger class shows in the mean loss
    MOSTLY_FOUND = 0.6  # below this recall the class overlaps others, and pooling may be right
    LEAST_KEPT = 0.8  # of that recall
    FEWEST_LOST = 3  # rows, as one or two are lost by chance

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        judge = self.judge
        if judge.data.classes is None or pooling == judge.held_out.space.poolings[0]:
            return np.array([False])
        return self.lost(judge.truth, judge.default, predictions)

    @classmethod
    def lost(cls, truth: Floats, default: Floats, predictions: Floats) -> NDArray:
        """Take arrays of shape (n_rows, n_classes), and mark the classes."""
        is_class = np.eye(truth.shape[1])
        sizes = truth.sum(axis=0)
        before = (truth * is_class[default.argmax(axis=1)]).sum(axis=0)
        after = (truth * is_class[predictions.argmax(axis=1)]).sum(axis=0)
        is_watched = (sizes <= cls.RARE * len(truth)) & (before >= cls.MOSTLY_FOUND * sizes)
        is_lost = (after < cls.LEAST_KEPT * before) & (before - after >= cls.FEWEST_LOST)
        return is_watched & is_lost


class Repeats(Guard):
    """Object to a pooling where equal rows were held out together, but new rows may repeat them.

    The folds then show only the loss on unseen rows. Plain trees have next to none on the others,
    while pooled ones may have as much there as anywhere.
    """

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        judge = self.judge
        share_unseen = judge.data.share_unseen
        if share_unseen == 1 or pooling.size == judge.held_out.space.poolings[0].size:
            return np.array([False])
        shares = judge.comparison.shares
        before = share_unseen * (shares @ judge.row_losses(judge.default))
        return np.array([shares @ judge.row_losses(predictions) > before])


@dataclass
class Totals(Guard):
    """Object where ``misses_the_total`` holds, for an output or for a class."""

    unbiased: Floats | None

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        judge = self.judge
        if not aims_at_the_mean(judge.loss):
            return np.array([False])
        unbiased = [None] * predictions.shape[1] if self.unbiased is None else self.unbiased.T
        columns = zip(judge.truth.T, predictions.T, unbiased, strict=True)
        is_a_class = judge.data.classes is not None
        return np.array([misses_the_total(*own, judge.weights, is_a_class) for own in columns])


@dataclass
class Quintiles(Guard):
    """Object where a quintile of the rows, ranked by the ``plain`` forest's prediction, is harmed.

    It must lose there both to the plain forest and to the best model ``without`` a trend.
    """

    plain: Floats
    without: Floats
    is_strict: bool = True

    # The share by which a quintile's loss may rise, beyond a standard error. The small rows of an
    # amount matter in their own right. Found by trial on the sets of benchmarks/accuracy.py.
    SLACK_IF_NON_NEGATIVE = 0.1
    SLACK_FOR_OTHERS = 1.0

    def harms(self, predictions: Floats, pooling: Pooling) -> NDArray:
        data = self.judge.data
        is_non_negative = are_non_negative(data.columns, data.weights) & self.is_strict
        slacks = np.where(is_non_negative, self.SLACK_IF_NON_NEGATIVE, self.SLACK_FOR_OTHERS)
        return np.array([self._harms_output(predictions, *pair) for pair in enumerate(slacks)])

    def _harms_output(self, predictions: Floats, output: int, slack: float) -> bool:
        ranks = np.argsort(np.argsort(self.plain[:, output], kind="stable"))
        quintiles = ranks * 5 // len(ranks)
        pairs = [
            self.judge.pair_of_losses(rival, predictions, slice(output, output + 1))
            for rival in (self.plain, self.without)
        ]
        clearly_loses = self.judge.comparison.clearly_loses
        for quintile in range(5):
            inside = quintiles == quintile
            if all(clearly_loses(inside * old, inside * new, slack) for old, new in pairs):
                return True
        return False
