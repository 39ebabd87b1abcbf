"""Our forest, and a second one on its held-out errors (Ghosal and Hooker's one-step boosting)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._encoding import checked_weights, holds_only_numbers
from .._folds import FEWEST_ROWS, FoldPlan, Regression, Splits, TrainingSet
from .._model import Calibrated, Calibration, Model, NewTable, Sum, model_of, within_room
from .._tuning import calibrate_errors, learning_rates
from .._utils import (
    Floats,
    RandomStateLike,
    check_choice,
    check_target,
    parse_numbers,
    row_weights,
    warn,
)
from ._boosted_base import BaseBoostedForest
from ._forest import BMMRandomForest
from ._parts import FittedPart
from ._regressor import RegressorMethods
from ._storage import forest_of

# Extra trees grow several times faster than the first forest's, and the interactions that they
# look for need rows.
_TIMES_AS_MANY_ROWS = 5


class BMMBoostedForest(RegressorMethods, BaseBoostedForest):
    """A self-tuning forest, plus a second one that learns what the first missed.

    What trees and a trend miss lies in interactions, and grows with the number of rows. The second
    forest is fitted to the first's held-out errors, and kept only if it predicts them. With too
    few rows, this is the first forest alone.

    It takes a raw data frame, with text, ids, dates and missing values, through a
    :class:`TableEncoder`. That encoding may improve between releases, while a stored model predicts
    as it did.

    With ``monotonic_cst`` or ``oob_loss="poisson"``, forests give way to a GLM on linear splines
    plus boosted trees, for one output. Its tuning, too, may improve between releases.

    Parameters
    ----------
    n_estimators : int, default=100
        Number of trees in the first forest. The second has half as many, and at least 10. Boosting
        takes at most five times as many rounds.
    max_samples : int, float or None, default=10000
        The most rows that are drawn for a tree of the first forest, or a share of the rows. The
        second's trees grow faster, and get up to five times as many. None draws as many as there
        are, which is slower on large tables and can be better on those with little noise.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns of numbers are ids, as in :class:`TableEncoder`. Text is a category too.
    monotonic_cst : dict, array-like of shape (n_features,) or None, default=None
        1 for a column that may only raise the prediction, -1 for one that may only lower it,
        and 0 for a free one: by name, or for each column of X. It may hold numbers, also as text,
        booleans or ordered categories. Quantiles obey it too.
    oob_loss : {"squared_error", "absolute_error", "poisson"} or callable, default="squared_error"
        The loss by which both forests are tuned, as in :class:`BMMRandomForest`. For the second,
        a callable gets the errors in place of the targets. "poisson" is for counts, rates and
        costs: effects multiply, predictions are above 0, and the weighted total is kept. For a
        rate, pass the exposure as ``sample_weight``. A row of no exposure may have any target.
    cv : int, splitter or list of splits, default=None
        As in :class:`BMMRandomForest`. With folds, the second forest learns from the errors of at
        most 8,000 of their test rows, and is left out if those errors drift. Each time-ordered
        fold is also a whole fit on its own past, for ``oob_prediction_``. A raw table then gets the
        model that it would without ``cv``, and the errors of those forecasts set its intervals.
    n_jobs : int, default=None
        Number of joblib workers for ``fit`` and ``predict``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds both forests.
    verbose : int, default=0
        If positive, report the progress of ``fit`` and ``predict``.

    Attributes
    ----------
    encoder_ : TableEncoder or None
        It makes the features of both forests. None for a table of numbers.
    forest_ : BMMRandomForest or None
        The first forest, with ``alpha="auto"`` and ``trend="auto"``. None if a GLM replaces it.
    correction_ : BMMEnsembleRegressor or None
        The second, of extra trees. It is added only to the outputs whose errors it predicts.
    oob_prediction_ : ndarray of the shape of y
        Each training row's prediction by the parts that did not see its target, nor its group. It
        is NaN if every tree saw the row, or if ``cv`` never tests it.
    feature_importances_ : ndarray of shape (n_features,)
        Those of the two forests' trees, weighted by the variance of each one's predictions, for
        each column of X.
    n_features_in_, feature_names_in_, n_outputs_, format_version_
        As in :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn_bmm import BMMBoostedForest
    >>> X, y = make_friedman1(1000, noise=0.5, random_state=0)
    >>> model = BMMBoostedForest(40, random_state=0).fit(X[:700], y[:700])
    >>> bool(model.score(X[700:], y[700:]) > model.forest_.score(X[700:], y[700:]))
    True
    """

    _task = Regression()
    correction_: Any
    _by_errors: dict[str, Any] | None = None  # the fields of ``Calibrated``, if it is wanted
    _keeps_masses = False  # in a stored model of format 6

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        max_samples: float | None = 10_000,
        categorical_features: Any = "from_dtype",
        monotonic_cst: Any = None,
        oob_loss: str | Callable = "squared_error",
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.oob_loss = oob_loss
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: Any = None,
        *,
        groups: ArrayLike | None = None,
    ) -> "BMMBoostedForest":
        """Fit the forest, and then the second on its held-out errors.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Training rows, which may hold text, dates and missing values.
        y, sample_weight, groups
            As for :meth:`BMMRandomForest.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        if not callable(self.oob_loss):
            losses = [*self._task.losses, "poisson"]
            check_choice(
                "oob_loss", self.oob_loss, losses, ", or a callable that gives a loss per row"
            )
        if self._is_poisson and sample_weight is not None and np.ndim(y) == 1:
            y = parse_numbers(y, "y")  # where no claims over no exposure have made NaN
            y = np.where(row_weights(sample_weight, len(y)) == 0, 0.0, y)
        self._fit(TrainingSet(X, check_target(y, type(self).__name__), sample_weight, {}, groups))
        return self

    @property
    def _is_poisson(self) -> bool:
        return isinstance(self.oob_loss, str) and self.oob_loss == "poisson"

    def _links(self, data: TrainingSet) -> list[str]:
        cause = "oob_loss='poisson'" if self._is_poisson else "monotonic_cst"
        if data.n_outputs > 1:
            raise ValueError(
                f"y must have one output with {cause}; got {data.n_outputs}. Wrap the estimator in "
                "sklearn.multioutput.MultiOutputRegressor."
            )
        y = data.targets[checked_weights(data.sample_weight, len(data.y)) > 0]
        has_a_log = y.min() >= 0 and y.max() > 0
        if self._is_poisson and not has_a_log:
            raise ValueError(
                f"y must have no negative value with {cause}, and at least one above 0; got "
                f"values from {y.min()} to {y.max()}."
            )
        return ["log"] if self._is_poisson else ["identity"] + ["log"] * bool(has_a_log)

    def _keep_held_out(self, data: TrainingSet, held_out: Floats, splits: Splits) -> None:
        self.correction_ = None
        self.oob_prediction_ = held_out.reshape(data.y.shape)
        self._by_errors = None
        self._calibrate(data, held_out, splits)

    def _calibrate(
        self, data: TrainingSet, held_out: Floats, splits: Splits, widths: Floats | None = None
    ) -> bool:
        """Take the quantiles from these predictions' errors, if they are enough."""
        by_size = self._constrained is not None and self._constrained["link"] == "log"
        if calibration := calibrate_errors(data, held_out, splits, widths, by_size):
            self._by_errors = {
                "calibration": dict(vars(calibration)),
                "has_widths": widths is not None,
                "by_size": by_size,
            }
        return calibration is not None

    def _first_forest(self, **params: Any) -> BMMRandomForest:
        return BMMRandomForest(alpha="auto", trend="auto", **params)

    def _add_parts(self, data: TrainingSet, folds: FoldPlan, first: FittedPart) -> None:
        targets = data.columns[data.weights > 0]
        self._limits = np.array([targets.min(axis=0), targets.max(axis=0)])
        self._by_errors = None
        self.correction_ = None
        self.oob_prediction_ = first.held_out.reshape(data.y.shape)
        if not self._can_build_on(data, folds, first):
            return

        # Folds are costly to walk, so their errors are those of the sample that was scored.
        errors = data.columns - (first.scored if first.splits else first.held_out)
        second = self._fit_correction(
            data,
            folds,
            first,
            errors,
            may_drift=first.splits is not None,
            oob_loss=self.oob_loss,
            times_the_rows=_TIMES_AS_MANY_ROWS,
            max_features=1.0,
        )
        if second is None or second.part.model.calibrated_as() is None:
            return
        y = data.columns[second.has_error]
        rows, scored = second.part.scored_rows, second.part.scored
        assert rows is not None
        assert scored is not None
        rates = learning_rates(second.errors, rows, scored, y, self._limits, bool(first.splits))
        rates[~second.is_steady] = 0
        if not rates.any():
            return

        self.correction_ = second.estimator
        self._steps = rates
        self._keeps_masses = True
        self._rows_of_correction = np.packbits(second.has_error)
        variance = np.nanvar(rates * scored[rows], axis=0).sum()
        variance_of_first = (y - second.errors.columns).var(axis=0).sum()
        self._share_of_correction = float(variance / (variance + variance_of_first))
        corrections = rates * self._held_out_corrections(data, first, second)
        added = within_room(corrections, first.held_out, *self._limits)
        self.oob_prediction_ = (first.held_out + added).reshape(data.y.shape)

    def _tunes_on_forecasts(self, data: TrainingSet) -> bool:
        """They can on a table of numbers, whose features hold no later row's target."""
        are_numbers = holds_only_numbers(data.X, self.categorical_features)
        return are_numbers and not self._is_constrained(data)

    def _score_forecasts(self, data: TrainingSet, splits: Splits) -> None:
        forecasts, widths = np.full((2, *data.columns.shape), np.nan)
        is_calibrated = self._tunes_on_forecasts(data)  # by the same folds
        has_widths = not (is_calibrated or self._constrained or not model_of(self).calibrated_as())
        for small, rows in self._copies_by_fold(data, splits):
            model = model_of(small)
            table = NewTable(data.subset(rows).X, self.n_jobs, verbose=0)
            forecasts[rows] = model.predict(table)[..., 0]
            has_widths = has_widths and model.calibrated_as() is not None
            if has_widths:
                widths[rows] = model.widths(table, forecasts[rows, :, None])[..., 0]
        tested = [(train, test) for train, test in splits if data.weights[train].any()]
        self.oob_prediction_ = forecasts.reshape(data.y.shape)
        if is_calibrated:
            return
        if not self._calibrate(data, forecasts, tested, widths if has_widths else None):
            warn(
                f"cv tests fewer than {FEWEST_ROWS} rows, so the intervals rest on out-of-bag "
                "rows, and are too narrow for forecasts. Test more rows."
            )

    def _model_of_numbers(self, params: dict[str, Any]) -> Model:
        model: Model
        model = first = forest_of(self.forest_, params)
        if self.correction_ is not None:
            second = replace(forest_of(self.correction_, {}), trained_on=self._rows_of_correction)
            model = Sum(first, second, self._steps, self._limits, self._keeps_masses)
        return model

    def _finished(self, model: Model) -> Model:
        if not (stored := self._by_errors):
            return model
        calibration = Calibration(**stored["calibration"])
        return Calibrated(model, calibration, stored["has_widths"], stored["by_size"])

    def _importances_by_part(self) -> list[tuple[float, Floats]]:
        if self.correction_ is None:
            return [(1.0, self.forest_.feature_importances_)]
        share = self._share_of_correction
        return [
            (1 - share, self.forest_.feature_importances_),
            (share, self.correction_.feature_importances_),
        ]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
