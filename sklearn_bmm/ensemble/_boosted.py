"""Our forest, and a second one on its held-out errors (Ghosal and Hooker's one-step boosting)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.utils import Tags

from .._choice import correction_steps, drifting_outputs
from .._fitting import Fitted
from .._held_out import Splits
from .._models import Model, Sum
from .._tasks import Regression, TrainingSet
from .._utils import Floats, RandomStateLike, check_target
from ._built_on_a_forest import FEWEST_ERRORS, BuiltOnAForest, Prepared
from ._forest import BMMRandomForest
from ._regressor import RegressorMethods
from ._storage import forest_of
from ._wrapper import BMMEnsembleRegressor

# Extra trees split at random, so they find other things than the first forest did. With leaves of
# one row they would only repeat its noise.
_LEAF_SIZE = 2
# They also grow several times faster, and the interactions that they look for need rows. In
# benchmarks/large.py, the first forest's limit cost them up to 16% in MSE and saved a tenth of
# the fit.
_TIMES_AS_MANY_ROWS = 5


class _HeldOutErrors(NamedTuple):
    """The first forest's ``errors``, of shape (n_rows, n_outputs), with NaN where none is known."""

    errors: Floats
    from_folds: bool
    drifts: NDArray  # for each output
    splits: Splits | None = None  # those that cv or groups asked for
    # False where most new rows will repeat training rows, on which the first forest has no error.
    are_of_new_rows: bool = True


class _Correction(NamedTuple):
    """The second forest if it helps, its step for each output, and its part in the predictions."""

    forest: BMMEnsembleRegressor | None
    steps: Floats
    share_of_variance: float


def _held_out_errors(fitted: Fitted, data: TrainingSet) -> _HeldOutErrors:
    """Take what the second forest needs, so that all else that the first has cached is freed."""
    held_out = fitted.held_out
    if held_out is None:
        unknown = np.full(data.columns.shape, np.nan)
        return _HeldOutErrors(unknown, False, np.zeros(data.n_outputs, dtype=bool))
    errors = data.columns - fitted.held_out_predictions(of_every_row=True)
    drifts = drifting_outputs(held_out, errors)
    are_of_new_rows = held_out.data.share_unseen > 0.5
    return _HeldOutErrors(errors, held_out.has_folds, drifts, fitted.splits, are_of_new_rows)


class BMMBoostedForest(RegressorMethods, BuiltOnAForest):
    """A self-tuning forest, plus a second one that learns what the first missed.

    What trees and a trend miss lies in interactions, and grows with the number of rows. The second
    forest is fitted to the first's held-out errors, and kept only if it predicts them. With too
    few rows, this is the first forest alone.

    It takes a raw data frame, with text, ids, dates and missing values, through a
    :class:`TableEncoder`. That encoding may improve between releases, while a stored model predicts
    as it did.

    Parameters
    ----------
    n_estimators : int, default=100
        Number of trees in the first forest. The second has half as many, and at least 10.
    max_samples : int, float or None, default=10000
        The most rows that are drawn for a tree of the first forest, or a share of the rows. The
        second's trees grow faster, and get up to five times as many. None draws as many as there
        are, which is slower on large tables and can be better on those with little noise.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns of numbers are ids, as in :class:`TableEncoder`. Text is a category too.
    oob_loss : {"squared_error", "absolute_error"} or callable, default="squared_error"
        The loss by which both forests are tuned, as in :class:`BMMRandomForest`. For the second,
        a callable gets the errors in place of the targets.
    cv : int, splitter or list of splits, default=None
        As in :class:`BMMRandomForest`. With folds, the second forest learns from the errors of at
        most 8,000 of their test rows, and is left out if those errors drift.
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
    forest_ : BMMRandomForest
        The first forest, with ``alpha="auto"`` and ``trend="auto"``.
    correction_ : BMMEnsembleRegressor or None
        The second, of extra trees. It is added only to the outputs whose errors it predicts.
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

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        max_samples: float | None = 10_000,
        categorical_features: Any = "from_dtype",
        oob_loss: str | Callable = "squared_error",
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.categorical_features = categorical_features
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
        data = TrainingSet(X, check_target(y, type(self).__name__), sample_weight, {}, groups)
        prepared = self._prepared(Regression(), data, "continuous")
        data = prepared.data
        forest = BMMRandomForest(
            self.n_estimators,
            max_samples=self._rows_for_a_tree(data),
            alpha="auto",
            trend="auto",
            oob_loss=self.oob_loss,
            cv=prepared.cv,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            verbose=self.verbose,
        )
        held_out = _held_out_errors(forest.__bmm_fit__(data), data)
        has_error = np.isfinite(held_out.errors).all(axis=1) & (data.weights > 0)
        targets = data.columns[data.weights > 0]
        limits = np.array([targets.min(axis=0), targets.max(axis=0)])
        correction = self._fit_correction(prepared, held_out, has_error, limits)

        self._keep_first(prepared.encoder, forest)
        self.correction_ = correction.forest
        self._steps = correction.steps
        self._share_of_correction = correction.share_of_variance
        self._rows_of_correction = np.packbits(has_error)
        self._limits = limits
        return self

    def _fit_correction(
        self, prepared: Prepared, first: _HeldOutErrors, has_error: NDArray, limits: Floats
    ) -> _Correction:
        """Fit the second forest to the rows that have an error, and keep it where it helps."""
        data = prepared.data
        nothing = _Correction(None, np.zeros(data.n_outputs), 0.0)
        if has_error.sum() < FEWEST_ERRORS or first.drifts.all() or not first.are_of_new_rows:
            return nothing
        y = data.columns[has_error]
        errors = first.errors[has_error]
        new_targets = errors.reshape(-1, *data.targets.shape[1:])
        if not (second := prepared.for_errors(new_targets, has_error, first.splits)):
            return nothing
        trees = ExtraTreesRegressor(
            self._size_of_second_forest(),
            bootstrap=True,
            min_samples_leaf=_LEAF_SIZE,
            max_samples=self._rows_for_a_tree(second.data, _TIMES_AS_MANY_ROWS),
            verbose=self.verbose,
        )
        correction = BMMEnsembleRegressor(
            trees,
            alpha="auto",
            oob_loss=self.oob_loss,
            cv=second.cv,
            n_jobs=self.n_jobs,
            random_state=self._seed_of_second_forest(),
        )
        fitted = correction.__bmm_fit__(second.data)
        if fitted.held_out is None or fitted.predictor.calibration is None:
            return nothing
        tested = fitted.held_out.rows
        corrections = fitted.held_out_predictions(of_every_row=False)[tested]
        steps = correction_steps(fitted.held_out, corrections, y[tested], limits, first.from_folds)
        steps[first.drifts] = 0
        if not steps.any():
            return nothing
        variance = np.nanvar(steps * corrections, axis=0).sum()
        variance_of_first = (y - errors).var(axis=0).sum()
        return _Correction(correction, steps, float(variance / (variance + variance_of_first)))

    def _model_of_numbers(self, params: dict[str, Any]) -> Model:
        first = forest_of(self.forest_, params)
        if self.correction_ is None:
            return first
        second = replace(forest_of(self.correction_, {}), trained_on=self._rows_of_correction)
        return Sum(first, second, self._steps, self._limits)

    def _importances_of_numbers(self) -> Floats:
        importances = self.forest_.feature_importances_
        if self.correction_ is None:
            return importances
        share = self._share_of_correction
        return (1 - share) * importances + share * self.correction_.feature_importances_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
