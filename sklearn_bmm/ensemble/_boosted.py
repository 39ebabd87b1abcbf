"""Our forest, and a second one on its held-out errors (Ghosal and Hooker's one-step boosting)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._encoding import target_from_text
from .._folds import Regression, TrainingSet, is_poisson
from .._learners import (
    Blend,
    ExtraTreesOnErrors,
    ForestLearner,
    Learner,
    Mixer,
    MonotonicBoosting,
    SplineLearner,
    TrainingTable,
)
from .._utils import (
    RandomStateLike,
    check_choice,
    check_target,
    from_records,
    parse_numbers,
    row_weights,
    tidy_sparse,
)
from ._boosted_base import BaseBoostedForest
from ._forest import BMMRandomForest
from ._regressor import RegressorMethods


def checked_numbers(y: Any, sample_weight: Any, loss: Any, owner: str) -> NDArray:
    """Check a regressor's target, also against the Poisson loss."""
    y = target_from_text(y)
    if not is_poisson(loss):
        return check_target(y, owner)
    if sample_weight is not None and np.ndim(y) == 1:
        y = parse_numbers(y, "y")  # where no claims over no exposure have made NaN
        y = np.where(row_weights(sample_weight, len(y)) == 0, 0.0, y)
    y = check_target(y, owner)
    counted = y[row_weights(sample_weight, len(y)) > 0]
    if len(counted) and (counted.min() < 0 or counted.max() == 0):
        raise ValueError(
            "y must have no negative value with oob_loss='poisson', and at least one above 0; got "
            f"values from {counted.min()} to {counted.max()}."
        )
    return y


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
        most 8,000 of their test rows, and is left out if those errors drift. With time-ordered
        folds, the model is that without ``cv``. Each fold is then a whole fit on its own past, and
        those forecasts give ``oob_prediction_`` and the intervals.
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
    column_kinds_ : dict
        How each column of X was read, as in :class:`TableEncoder`.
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

    correction_: Any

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
            losses = [*Regression.losses, "poisson"]
            check_choice(
                "oob_loss", self.oob_loss, losses, ", or a callable that gives a loss per row"
            )
        y = checked_numbers(y, sample_weight, self.oob_loss, type(self).__name__)
        fitted, attributes = self._fit_boosted(
            TrainingSet(tidy_sparse(from_records(X)), y, sample_weight, {}, groups)
        )
        self._keep(fitted, {"correction_": None} | attributes)
        return self

    def _links(self, data: TrainingSet) -> list[str]:
        cause = "oob_loss='poisson'" if is_poisson(self.oob_loss) else "monotonic_cst"
        if data.n_outputs > 1:
            raise ValueError(
                f"y must have one output with {cause}; got {data.n_outputs}. Wrap the estimator in "
                "sklearn.multioutput.MultiOutputRegressor."
            )
        return ["log"] if is_poisson(self.oob_loss) else ["identity", "log"]

    def _for_remainders(self, table: TrainingTable) -> Learner:
        """The level has the scale, so even under the Poisson loss what is left is averaged."""
        loss = self.oob_loss if self.oob_loss == "absolute_error" else "squared_error"
        n_trees = max(self.n_estimators * 2 // 5, 10)
        if table.signs is None:
            new_forest = partial(BMMRandomForest, n_trees, oob_loss=loss, n_jobs=self.n_jobs)
            return ForestLearner("forest", new_forest, self.max_samples)
        splines = SplineLearner("splines", ["identity"], loss)
        trees = MonotonicBoosting("splines", splines, 5 * n_trees, self.max_samples, None)
        return Blend("forest", [splines, trees], Mixer(loss))

    def _forests(self) -> list[Learner]:
        return [
            self._first_forest(BMMRandomForest),
            self._second_forest(ExtraTreesOnErrors, "forest", self.oob_loss),
        ]


BMMBoostedForestRegressor = BMMBoostedForest
