"""Our forest, an additive logistic model and a forest on that model's errors, mixed as one."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.ensemble import ExtraTreesRegressor

from .._choice import best_mixture
from .._encoding import make_folds
from .._fitting import Fitted
from .._held_out import Splits, UnseenRows
from .._models import Blend, Model
from .._predictor import Additive, Mixture, corrected
from .._tasks import Classification, TrainingSet
from .._trend import fit_additive, importances_of
from .._utils import Floats, Progress, RandomStateLike, check_labels, tidy_sparse, to_seed
from ._built_on_a_forest import FEWEST_ERRORS, BuiltOnAForest, Prepared
from ._classifier import ClassifierMethods
from ._forest import BMMRandomForestClassifier
from ._storage import forest_of
from ._wrapper import BMMEnsembleRegressor

_N_FOLDS = 5  # for the additive model, as scikit-learn's default
_LEAF_SIZE = 2  # of the extra trees, which would otherwise only repeat the labels' noise
_MOST_FEATURES_OF_A_SPLIT = 30  # more make them slower than the first forest, and no better
# Where more of the new rows repeat a training row, the forest knows their labels, and the held-out
# rows would give the other parts too much weight.
_MOST_REPEATS = 0.2


class _First(NamedTuple):
    """What the later parts need of the first forest, so that all else that it cached is freed."""

    held_out: Floats  # (n_rows, n_classes, 1), with NaN for a row that was not held out
    groups: Any = None  # the user's, or those of copies
    splits: Splits | None = None
    can_be_built_on: bool = False

    @classmethod
    def of(cls, fitted: Fitted, data: TrainingSet, cv: Any) -> "_First":
        if fitted.held_out is None:
            is_honest = cv is None and data.groups is None
            return cls(fitted.out_of_bag()[..., None] * (1.0 if is_honest else np.nan))
        chances = fitted.held_out_predictions(of_every_row=True)[..., None]
        is_known = np.isfinite(chances[:, 0, 0]) & (data.weights > 0)
        seen = fitted.held_out.data
        has_enough = is_known.sum() >= FEWEST_ERRORS and len(np.unique(data.y[is_known])) > 1
        are_new = 1 - seen.share_unseen <= _MOST_REPEATS
        return cls(chances, seen.groups, fitted.splits, bool(has_enough and are_new))


class _Correction(NamedTuple):
    """The forest on the additive model's errors, the rows that it got, and its held-out answers."""

    forest: BMMEnsembleRegressor
    rows: NDArray
    held_out: Floats


class BMMBoostedForestClassifier(ClassifierMethods, BuiltOnAForest):
    """A self-tuning forest, mixed with a smooth additive model and a forest on what that misses.

    The three are weighed by their held-out probabilities. A part that cannot be fitted or does not
    help is left out, and with too few rows this is the forest alone. It takes a raw data frame
    through a :class:`TableEncoder`. The encoding and the tuning may improve between releases, while
    a stored model predicts as it did.

    Parameters
    ----------
    n_estimators : int, default=100
        Number of trees in the first forest. The second has half as many, and at least 10.
    max_samples : int, float or None, default=10000
        The most rows that are drawn for a tree, or a share of the rows. None draws as many as there
        are, which is slower on large tables and can be better on those with little noise.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        Which columns of numbers are ids, as in :class:`TableEncoder`. Text is a category too.
    cv : int, splitter or list of splits, default=None
        As in :class:`BMMRandomForestClassifier`. Every part holds its rows out in this way.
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
    forest_ : BMMRandomForestClassifier
        The first forest.
    oob_decision_function_ : ndarray of shape (n_samples, n_classes)
        Each training row's probabilities from the parts that did not see it, on which a threshold
        can be chosen. A row has NaN if it was not held out: if every tree saw it, if ``cv`` never
        tests it, or if folds were needed and it is beyond a sample of at most 8,000 rows.
    feature_importances_ : ndarray of shape (n_features,)
        Those of the first forest's trees, for each column of X.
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

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        max_samples: float | None = 10_000,
        categorical_features: Any = "from_dtype",
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.categorical_features = categorical_features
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
        classes, labels = np.unique(y, return_inverse=True)
        data = TrainingSet(tidy_sparse(X), y, sample_weight, {}, groups, classes)
        prepared = self._prepared(Classification(), data, "multiclass")
        data = prepared.data
        forest = BMMRandomForestClassifier(
            self.n_estimators,
            max_samples=self._rows_for_a_tree(data),
            cv=prepared.cv,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            verbose=self.verbose,
        )
        first = _First.of(forest.__bmm_fit__(data), data, prepared.cv)
        prepared = Prepared(replace(data, groups=first.groups), prepared.cv, prepared.encoder)

        parts = [first.held_out]
        additive = correction = None
        if first.can_be_built_on:
            table = UnseenRows.given(forest_of(forest, {}).predictor.members, data.X).table
            additive = self._fit_additive(prepared, table, labels, forest)
        if additive:
            parts.append(additive.held_out(table))
            if correction := self._fit_correction(prepared, first, labels, parts[1]):
                parts.append(corrected(parts[1], correction.held_out, len(classes)))
        mixture, n_parts = best_mixture(parts, labels, data.weights) or (None, 1)

        self._keep_first(prepared.encoder, forest)
        self.classes_ = forest.classes_
        self._additive = additive.as_state() if additive and mixture else None
        self._mixture = mixture and list(mixture)
        self._correction = correction.forest if correction and n_parts == 3 else None
        self._rows_of_correction = np.packbits(correction.rows) if correction else None
        self.oob_decision_function_ = _held_out_chances(parts[:n_parts], mixture)
        return self

    def _fit_additive(
        self, prepared: Prepared, table: Any, labels: NDArray, forest: BMMRandomForestClassifier
    ) -> Additive | None:
        progress = Progress(
            f"[{type(self).__name__}] additive model" if self.verbose else None, len(labels)
        )
        seed = to_seed(self.random_state)
        data = prepared.data
        folds = make_folds(Classification(), prepared.cv, data, seed, _N_FOLDS)
        importances = importances_of(forest.ensemble_)
        additive = fit_additive(table, labels, data.weights, importances, folds, seed)
        progress.advance(len(labels))
        return additive

    def _fit_correction(
        self, prepared: Prepared, first: _First, labels: NDArray, chances: Floats
    ) -> _Correction | None:
        """Fit extra trees to the errors of the additive model's held-out ``chances``."""
        n_classes = chances.shape[1]
        errors = (labels[:, None] == np.arange(n_classes)) - chances[..., 0]
        errors = errors[:, 1] if n_classes == 2 else errors
        rows = prepared.data.weights > 0
        if not (second := prepared.for_errors(errors[rows], rows, first.splits)):
            return None
        trees = ExtraTreesRegressor(
            self._size_of_second_forest(),
            bootstrap=True,
            min_samples_leaf=_LEAF_SIZE,
            max_features=min(np.shape(second.data.X)[1], _MOST_FEATURES_OF_A_SPLIT),
            max_samples=self._rows_for_a_tree(second.data),
            verbose=self.verbose,
        )
        forest = BMMEnsembleRegressor(
            trees,
            alpha="auto",
            cv=second.cv,
            n_jobs=self.n_jobs,
            random_state=self._seed_of_second_forest(),
        )
        fitted = forest.__bmm_fit__(second.data, calibrates=False)
        if fitted.held_out is None:
            return None
        held_out = np.full((len(labels), forest.n_outputs_, 1), np.nan)
        held_out[rows, :, 0] = fitted.held_out_predictions(of_every_row=True)
        return _Correction(forest, rows, held_out)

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

    def _importances_of_numbers(self) -> Floats:
        return self.forest_.feature_importances_


def _held_out_chances(parts: list[Floats], mixture: Mixture | None) -> Floats:
    """Mix the parts. Where the correction did not hold a row out, it corrects nothing."""
    if mixture is None:
        return parts[0][..., 0]
    later = [np.where(np.isnan(part), parts[1], part) for part in parts[1:]]
    return mixture.of([parts[0], *later])[..., 0]
