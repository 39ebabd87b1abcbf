"""Our forest, an additive logistic model and a forest on that model's errors, mixed as one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._folds import (
    MANY_CLASSES,
    Classification,
    FoldPlan,
    ManyClasses,
    Splits,
    Task,
    TrainingSet,
    weights_of_classes,
)
from .._model import Additive, Blend, Mixture, Model, Reweighted, corrected, reweighted
from .._tuning import best_mixture, importances_of, importances_of_lines
from .._utils import Floats, Progress, RandomStateLike, check_labels, tidy_sparse, to_seed
from ..aggregation import with_all_classes
from ._boosted_base import BaseBoostedForest
from ._classifier import ClassifierMethods
from ._forest import BMMRandomForestClassifier
from ._parts import AdditivePart, FittedPart
from ._storage import forest_of

# A classifier's first forest tries only the root of the features' number at a split, and is fast.
# With more features than this, or with the regressor's five times the rows, the second would take
# most of the fit.
_MOST_FEATURES_OF_A_SPLIT = 30


class BMMBoostedForestClassifier(ClassifierMethods, BaseBoostedForest):
    """A self-tuning forest, mixed with a smooth additive model and a forest on what that misses.

    The three are weighed by their held-out probabilities. A part that cannot be fitted or does not
    help is left out, and with too few rows this is the forest alone. It takes a raw data frame
    through a :class:`TableEncoder`. The encoding and the tuning may improve between releases, while
    a stored model predicts as it did.

    With ``monotonic_cst``, the parts give way to a logistic regression on linear splines plus
    boosted trees. With over 30 classes, the first forest takes its trees' mean, and has no second.

    Parameters
    ----------
    n_estimators : int, default=100
        Number of trees in the first forest. The second has half as many, and at least 10. Boosting
        takes at most five times as many rounds.
    max_samples : int, float or None, default=10000
        The most rows that are drawn for a tree, or a share of the rows. None draws as many as there
        are, which is slower on large tables and can be better on those with little noise.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns of numbers are ids, as in :class:`TableEncoder`. Text is a category too.
    monotonic_cst : dict, array-like of shape (n_features,) or None, default=None
        1 for a column that may only raise the probability of ``classes_[1]``, -1 for one that may
        only lower it, and 0 for a free one: by name, or for each column of X. It may hold numbers,
        also as text, booleans or ordered categories. It needs two classes.
    class_weight : dict, "balanced" or None, default=None
        The weight of each label, or 1 for one that is left out. "balanced" gives all classes the
        same total weight. Each probability is multiplied by its class's weight, which is what a
        weighted loss aims at. The parts are fitted as without it, and so rank the rows as well.
    oob_loss : {"brier", "log_loss"} or callable, default="brier"
        The loss by which the first forest is tuned, as in :class:`BMMRandomForestClassifier`, and
        in which the mixture must beat that forest.
    cv : int, splitter or list of splits, default=None
        As in :class:`BMMRandomForestClassifier`. Every part holds its rows out in this way. With
        time-ordered folds, the model is that without ``cv``, and each fold is a whole fit on its
        own past, for ``oob_decision_function_``.
    n_jobs : int, default=None
        Number of joblib workers for ``fit`` and ``predict``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every part.
    verbose : int, default=0
        If positive, report the progress of ``fit`` and ``predict``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the columns of ``predict_proba``.
    encoder_ : TableEncoder or None
        It makes the features of every part. None for a table of numbers.
    forest_ : BMMRandomForestClassifier or None
        The first forest. None with ``monotonic_cst``.
    oob_decision_function_ : ndarray of shape (n_samples, n_classes)
        Each training row's probabilities from the parts that did not see it, on which a threshold
        can be chosen. A row has NaN if every tree saw it, or if ``cv`` never tests it.
    feature_importances_ : ndarray of shape (n_features,)
        Those of the parts, weighted by the variance of what each adds, for each column of X.
    n_features_in_, feature_names_in_, n_outputs_, format_version_
        As in :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_bmm import BMMBoostedForestClassifier
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = BMMBoostedForestClassifier(40, random_state=0).fit(X[::2], y[::2])
    >>> bool(model.score(X[1::2], y[1::2]) > 0.94), model.oob_decision_function_.shape
    (True, (285, 2))
    """

    _task = Classification()
    # Defaults, for a subclass or a stored model of version 0.6.
    oob_loss: str | Callable = "brier"
    class_weight: Any = None
    _class_weights: Floats | None = None
    _shares: list[float] | None = None
    _additive: dict[str, Any] | None
    _mixture: list[Floats] | None
    _correction: Any

    oob_decision_function_: Floats

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        max_samples: float | None = 10_000,
        categorical_features: Any = "from_dtype",
        monotonic_cst: Any = None,
        class_weight: Any = None,
        oob_loss: str | Callable = "brier",
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.class_weight = class_weight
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
    ) -> "BMMBoostedForestClassifier":
        """Fit the parts, and weigh them on held-out rows.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Training rows, which may hold text, dates and missing values.
        y : array-like of shape (n_samples,)
            Labels of any one type.
        sample_weight, groups
            As for :meth:`BMMRandomForestClassifier.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        y = check_labels(y, type(self).__name__)
        self._task.check_loss(self.oob_loss)
        data = TrainingSet(tidy_sparse(X), y, sample_weight, {}, groups, np.unique(y))
        weights = weights_of_classes(self.class_weight, data)
        self._fit(data)
        self._class_weights = weights
        if weights is not None:
            held_out = self.oob_decision_function_[..., None]
            self.oob_decision_function_ = reweighted(held_out, weights)[..., 0]
        return self

    def _links(self, data: TrainingSet) -> list[str]:
        if len(data.classes) != 2:
            raise ValueError(
                f"monotonic_cst must be None unless y has two classes; got {len(data.classes)} "
                f"class{'es' * (len(data.classes) > 1)}."
            )
        return ["logit"]

    def _keep_held_out(self, data: TrainingSet, held_out: Floats, splits: Splits) -> None:
        self.classes_ = data.classes
        self.oob_decision_function_ = held_out
        self._additive = self._mixture = self._correction = self._shares = None

    def _finished(self, model: Model) -> Model:
        return model if self._class_weights is None else Reweighted(model, self._class_weights)

    def _fit_parts(self, data: TrainingSet, folds: FoldPlan) -> None:
        self._class_weights = None  # an earlier fit's must not reach the copies of the folds
        super()._fit_parts(data, folds)

    def _task_for(self, data: TrainingSet) -> Task:
        return ManyClasses() if len(data.classes) > MANY_CLASSES else self._task

    def _first_forest(self, **params: Any) -> BMMRandomForestClassifier:
        return BMMRandomForestClassifier(**params)

    def _add_parts(self, data: TrainingSet, folds: FoldPlan, first: FittedPart) -> None:
        self.classes_ = self.forest_.classes_
        self.oob_decision_function_ = first.held_out
        self._additive = self._mixture = self._correction = self._shares = None
        is_known = np.isfinite(first.held_out[:, 0]) & (data.weights > 0)
        if not (self._can_build_on(data, folds, first) and len(np.unique(data.y[is_known])) > 1):
            return

        label = f"[{type(self).__name__}] additive model" if self.verbose else None
        progress = Progress(label, len(data.y))
        importances = importances_of(self.forest_.ensemble_)
        additive = AdditivePart(importances, to_seed(self.random_state)).fit(data, folds)
        progress.advance(len(data.y))
        if additive is None:
            return
        parts = [first.held_out[..., None], additive.held_out[..., None]]
        n_classes = len(self.classes_)
        second = None
        if n_classes <= MANY_CLASSES:
            errors = (data.y[:, None] == self.classes_) - additive.held_out
            second = self._fit_correction(
                data,
                folds,
                additive,
                errors[:, 1:] if n_classes == 2 else errors,
                # The additive model always has folds, where rows sorted by class pass for drift.
                may_drift=folds.cv is not None and folds.are_rows_dependent,
                oob_loss="squared_error",  # of these errors, it is the Brier score
                times_the_rows=1,
                max_features=min(self.forest_.n_features_in_, _MOST_FEATURES_OF_A_SPLIT),
            )
        # The classes' probabilities add up to 1, so none can be corrected alone.
        if second and second.is_steady.all():
            corrections = self._held_out_corrections(data, additive, second)
            parts.append(corrected(parts[1], corrections[..., None], n_classes))
        if (found := best_mixture(parts, data, self.oob_loss)) is None:
            return

        mixture, n_parts = found
        assert isinstance(additive.model, Additive)
        self._additive = additive.model.as_state()
        self._mixture = list(mixture)
        if second and n_parts == 3:
            self._correction = second.estimator
            self._rows_of_correction = np.packbits(second.has_error)
        self.oob_decision_function_ = mixture.of(parts[:n_parts])[..., 0]
        self._shares = _shares_of_parts([part[is_known] for part in parts[:n_parts]], mixture)
        self._importances_of_lines = importances_of_lines(additive.model.trend, data.X)

    def _score_forecasts(self, data: TrainingSet, splits: Splits) -> None:
        forecasts = np.full((len(data.y), len(self.classes_)), np.nan)
        for small, rows in self._copies_by_fold(data, splits):
            probabilities = small.predict_proba(data.subset(rows).X)
            forecasts[rows] = with_all_classes(probabilities, small.classes_, self.classes_)
        self.oob_decision_function_ = forecasts

    def _model_of_numbers(self, params: dict[str, Any]) -> Model:
        forest = forest_of(self.forest_, params)
        if self._additive is None or self._mixture is None:
            return forest
        correction = None
        if self._correction is not None:
            correction = forest_of(self._correction, {})
            correction = replace(correction, trained_on=self._rows_of_correction)
        additive = Additive.from_state(self._additive)
        return Blend(forest, additive, correction, Mixture(*self._mixture))

    def _importances_by_part(self) -> list[tuple[float, Floats]]:
        if self._shares is None:
            return [(1.0, self.forest_.feature_importances_)]
        importances = [self.forest_.feature_importances_, self._importances_of_lines]
        if self._correction is not None:
            importances.append(self._correction.feature_importances_)
        return list(zip(self._shares, importances, strict=True))


def _shares_of_parts(parts: list[Floats], mixture: Mixture) -> list[float]:
    """Return the shares of the variance that each part adds to the log probabilities."""
    logs = np.log(np.array(parts)[..., 0] + mixture.floors)
    terms = logs * mixture.weights[:, None, None]
    if len(parts) == 3:  # the corrected probabilities hold those of the additive model
        terms[1:] += mixture.weights[2] * np.array([logs[1], -logs[1]])
    variances = terms.var(axis=1).sum(axis=1) + 1e-300
    return (variances / variances.sum()).tolist()
