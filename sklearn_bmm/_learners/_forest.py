"""The learner of a forest that tunes itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._folds import FoldPlan, TrainingSet
from .._model import model_of
from .._tuning import fit_as_a_part, importances_of
from .._utils import SKLEARN_VERSION, is_integer
from ._learner import FittedPart, Learner, as_shares
from ._table import TrainingTable


@dataclass(frozen=True)
class ForestLearner(Learner):
    """``new_forest`` makes the estimator from ``max_samples``, ``cv`` and ``random_state``."""

    new_forest: Callable[..., Any]
    max_samples: float | None

    def fit(self, table: TrainingTable, offset: FittedPart | None) -> FittedPart:
        data, folds = table.data, table.folds
        most = rows_for_a_tree(self.max_samples, len(data.y))
        forest = self.new_forest(max_samples=most, cv=folds.cv, random_state=table.seed)
        part = fit_forest(forest, data, folds, folds.task.calibrates)
        return replace(part, attributes={"forest_": forest}, is_default=True)


def fit_forest(forest: Any, data: TrainingSet, folds: FoldPlan, calibrates: bool) -> FittedPart:
    """Fit one of our ensembles in place."""
    fitted = fit_as_a_part(forest, data, folds, calibrates)
    model, importances = model_of(forest), as_shares(importances_of(forest.ensemble_))
    if (search := fitted.held_out) is not None:
        held_out = fitted.held_out_predictions()
        return FittedPart(model, held_out, search.real_splits(), search.rows, importances)
    held_out = fitted.out_of_bag()
    if folds.splits is not None or folds.groups is not None:  # then the trees have seen their like
        held_out[:] = np.nan
    return FittedPart(model, held_out, None, importances=importances)


def rows_for_a_tree(most: Any, n_rows: int, times: int = 1) -> Any:
    """Check ``max_samples``, and return so many ``times`` it, or None if that is all the rows."""
    if most is None:
        return None
    is_count = is_integer(most) and most > 0
    is_share = isinstance(most, Real) and not isinstance(most, Integral) and 0 < float(most) <= 1
    if not (is_count or is_share):
        raise ValueError(
            f"max_samples must be a positive integer, a share in (0, 1] or None; got {most!r}."
        )
    if times * most >= (1 if is_share else n_rows):
        return None
    # From 1.9 on, scikit-learn takes a share of the weights' sum, and not of the rows.
    if is_share and SKLEARN_VERSION >= (1, 9):
        return max(1, int(times * most * n_rows))
    return times * most
