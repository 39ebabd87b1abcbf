"""Our forest, an additive logistic model and a forest on that model's errors, mixed as one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._folds import Classification, TrainingSet
from .._learners import ExtraTreesOnProbabilities, Learner, SplineLearner
from .._utils import Floats, RandomStateLike, check_labels, from_records, tidy_sparse
from ._boosted_base import BaseBoostedForest
from ._classifier import ClassifierMethods
from ._forest import BMMRandomForestClassifier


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
    column_kinds_ : dict
        How each column of X was read, as in :class:`TableEncoder`.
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
        Classification().check_loss(self.oob_loss)
        data = TrainingSet(tidy_sparse(from_records(X)), y, sample_weight, {}, groups, np.unique(y))
        self._keep(*self._fit_boosted(data))
        return self

    def _links(self, data: TrainingSet) -> list[str]:
        if len(data.classes) != 2:
            raise ValueError(
                f"monotonic_cst must be None unless y has two classes; got {len(data.classes)} "
                f"class{'es' * (len(data.classes) > 1)}."
            )
        return ["logit"]

    def _forests(self) -> list[Learner]:
        return [
            self._first_forest(BMMRandomForestClassifier),
            SplineLearner("splines", ["logit"], self.oob_loss, self._label("additive model")),
            # The squared error of these errors is the Brier score.
            self._second_forest(ExtraTreesOnProbabilities, "corrected splines", "squared_error"),
        ]
