"""The two stacks."""

from typing import Any

import numpy as np

from .._folds import LOSSES_OF_NUMBERS, TrainingSet
from .._learners import Mixer
from .._utils import RandomStateLike, check_choice, check_labels, tidy_sparse
from ._boosted import BMMBoostedForest, checked_numbers
from ._boosted_classifier import BMMBoostedForestClassifier
from ._classifier import ClassifierMethods
from ._regressor import RegressorMethods
from ._stacking_base import BaseStacking

# A prior standard deviation of 0.13 for a weight: the parts agree so closely that a few thousand
# labels cannot tell their weights apart. Found by trial on the tuning half of benchmarks/arena.py.
_PULL_OF_CLASSIFIERS = 60.0


class BMMStackingRegressor(RegressorMethods, BaseStacking):
    """A weighted mean of several kinds of model, each the BMM of its fits on the folds.

    The built-in parts are a :class:`BMMBoostedForest`, histogram boosting, a kernel ridge and a
    small neural net. The forest is fitted once, since its out-of-bag rows stand in for folds. They
    take a raw data frame, and they and their tuning may improve between releases. The weights have
    the least held-out loss, and those errors also calibrate the intervals. The forest
    stands alone unless it is clearly beaten.

    Parameters
    ----------
    estimators : list or None, default=None
        The parts: names of built-in ones, and pairs (name, estimator), in the order in which they
        are fitted. An estimator gets X as it was given. None takes "forest", "boosting", "kernel"
        and "net", but no kernel past 200,000 rows, and only the forest below 100 rows or if most
        rows recur. A part that cannot be fitted is left out, with a warning.
        A triple (name, estimator, "encoded") gets the encoder's numbers, and so does a pair that
        fails on text. An estimator whose ``fit`` asks for ``groups`` gets them.
    cv : int, splitter or list of splits, default=None
        The folds, as in :class:`BMMBoostedForest`. None takes five shuffled ones, which keep groups
        and duplicates together. Each time-ordered fold is a whole fit on its own past.
    alpha : float, default=1.0
        As in :func:`bmm`, for the folds' predictions. Unless it is infinite, a fold that lies far
        from all the others is replaced by their median.
    time_limit : float or None, default=None
        Seconds that ``fit`` may take. Boosting then goes first, on a sample of the rows if need be,
        and a part that would not end in time is left out. The model then depends on the machine.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        For the built-in parts: which columns of numbers are ids, as in :class:`TableEncoder`.
    monotonic_cst : dict, array-like of shape (n_features,) or None, default=None
        As in :class:`BMMBoostedForest`. Only the forest and boosting can obey it, so the other
        parts are left out.
    oob_loss : {"squared_error", "absolute_error", "poisson"}, default="squared_error"
        The loss of the parts and of their weights. The kernel and the net have only the first.
    n_jobs : int, default=None
        Number of joblib workers, which share the folds. It does not change the model.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the folds, the built-in parts, and any estimator whose own seed is None.
    verbose : int, default=0
        If positive, report each part to standard error.

    Attributes
    ----------
    leaderboard_ : dict of ndarray
        The ``name``, held-out ``loss``, ``weight``, ``fit_time`` and ``status`` of each part, and
        last of the "stack".
        The loss is the mean ``oob_loss``, and NaN for a part that was left out.
        A part of weight 0 is not stored.
    oob_prediction_ : ndarray of the shape of y
        Each training row's prediction by the models that did not see it, or NaN if there are none.
    column_kinds_ : dict
        How each column of X was read, as in :class:`TableEncoder`.
    n_features_in_, feature_names_in_, n_outputs_, format_version_
        As in :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import RidgeCV
    >>> from sklearn_bmm import BMMStackingRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> stack = BMMStackingRegressor(["kernel", ("ridge", RidgeCV())], random_state=0).fit(X, y)
    >>> stack.leaderboard_["name"].tolist(), stack.predict_interval(X[:3]).shape
    (['kernel', 'ridge', 'stack'], (3, 2))
    """

    def __init__(
        self,
        estimators: Any = None,
        *,
        cv: Any = None,
        alpha: float = 1.0,
        time_limit: float | None = None,
        categorical_features: Any = "from_dtype",
        monotonic_cst: Any = None,
        oob_loss: str = "squared_error",
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.alpha = alpha
        self.time_limit = time_limit
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.oob_loss = oob_loss
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _mixer(self) -> Mixer:
        return Mixer(self.oob_loss)

    def _forest(self) -> BMMBoostedForest:
        return BMMBoostedForest(oob_loss=self.oob_loss, n_jobs=self.n_jobs)

    def _training_set(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingSet:
        check_choice("oob_loss", self.oob_loss, LOSSES_OF_NUMBERS)
        y = checked_numbers(y, sample_weight, self.oob_loss, type(self).__name__)
        return TrainingSet(tidy_sparse(X), y, sample_weight, {}, groups)


class BMMStackingClassifier(ClassifierMethods, BaseStacking):
    """A mixture of several kinds of classifier, each the BMM of its fits on the folds.

    The built-in parts are a :class:`BMMBoostedForestClassifier`, histogram boosting, a kernel ridge
    and a small neural net. The forest is fitted once, since its out-of-bag rows stand in for folds.
    They take a raw data frame, and they and their tuning may improve between releases. The parts'
    log probabilities are added up with the weights that have the least held-out log loss. The
    forest stands alone if that does not beat it, or would lose a rare class.

    Parameters
    ----------
    estimators : list or None, default=None
        The parts: names of built-in ones, and pairs (name, estimator), in the order in which they
        are fitted. An estimator gets X as it was given, and needs ``predict_proba``. None takes
        "forest", "boosting", "kernel" and "net", but no kernel past 200,000 rows, no boosting above
        30 classes, and only the forest below 100 rows or if most rows recur. A part that cannot be
        fitted is left out, with a warning.
        A triple (name, estimator, "encoded") gets the encoder's numbers, and so does a pair that
        fails on text. An estimator whose ``fit`` asks for ``groups`` gets them.
    cv : int, splitter or list of splits, default=None
        The folds, as in :class:`BMMBoostedForest`. None takes five shuffled ones, which keep groups
        and duplicates together. Each time-ordered fold is a whole fit on its own past.
    alpha : float, default=1.0
        As in :func:`bmm`, for the folds' predictions.
    time_limit : float or None, default=None
        Seconds that ``fit`` may take. Boosting then goes first, on a sample of the rows if need be,
        and a part that would not end in time is left out. The model then depends on the machine.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        For the built-in parts: which columns of numbers are ids, as in :class:`TableEncoder`.
    monotonic_cst : dict, array-like of shape (n_features,) or None, default=None
        As in :class:`BMMBoostedForestClassifier`. Only the forest and boosting can obey it, so the
        other parts are left out.
    class_weight : dict, "balanced" or None, default=None
        As in :class:`BMMBoostedForestClassifier`.
    n_jobs : int, default=None
        Number of joblib workers, which share the folds. It does not change the model.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the folds, the built-in parts, and any estimator whose own seed is None.
    verbose : int, default=0
        If positive, report each part to standard error.

    Attributes
    ----------
    leaderboard_ : dict of ndarray
        The ``name``, held-out ``loss``, ``weight``, ``fit_time`` and ``status`` of each part, and
        last of the "stack".
        The loss is the log loss, and NaN for a part that was left out.
        A part of weight 0 is not stored.
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the columns of ``predict_proba``.
    oob_decision_function_ : ndarray of shape (n_samples, n_classes)
        Each training row's probabilities by the models that did not see it, or NaN.
    column_kinds_ : dict
        How each column of X was read, as in :class:`TableEncoder`.
    n_features_in_, feature_names_in_, n_outputs_, format_version_
        As in :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_bmm import BMMStackingClassifier
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> stack = BMMStackingClassifier(["kernel", "net"], random_state=0).fit(X[::2], y[::2])
    >>> bool(stack.score(X[1::2], y[1::2]) > 0.94)
    True
    """

    def __init__(
        self,
        estimators: Any = None,
        *,
        cv: Any = None,
        alpha: float = 1.0,
        time_limit: float | None = None,
        categorical_features: Any = "from_dtype",
        monotonic_cst: Any = None,
        class_weight: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.alpha = alpha
        self.time_limit = time_limit
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _mixer(self) -> Mixer:
        return Mixer("log_loss", _PULL_OF_CLASSIFIERS)

    def _forest(self) -> BMMBoostedForestClassifier:
        return BMMBoostedForestClassifier(n_jobs=self.n_jobs)

    def _training_set(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingSet:
        y = check_labels(y, type(self).__name__)
        return TrainingSet(tidy_sparse(X), y, sample_weight, {}, groups, np.unique(y))
