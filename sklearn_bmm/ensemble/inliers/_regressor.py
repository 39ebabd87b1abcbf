"""The estimator that drops wrong targets, and hands everything else on to its regressor."""

from collections.abc import Callable
from dataclasses import replace
from inspect import Parameter, signature
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import config_context, get_config
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_consistent_length, get_tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..._encoding import target_from_text
from ..._folds import FEWEST_ROWS, TrainingSet
from ..._model import PassesOn
from ..._storage import StoresRecords
from ..._tuning import WeightsEveryPart
from ..._utils import (
    FORMAT_VERSION,
    Floats,
    RandomStateLike,
    check_n_jobs,
    check_target,
    to_seed,
    warn,
    with_seeds,
    without_autologging,
)
from .._forest import BMMRandomForest
from ._equal_rows import outvoting_targets, witnesses
from ._inputs import (
    as_numbers,
    is_one_column,
    renumbered_splits,
    rows_with_weight,
    with_listed_splits,
)
from ._scores import Scorer, Scores
from ._sentinels import checked_codes, is_listed

_SURELY_WRONG = 100.0  # above any threshold in use, but finite, so that scores can be plotted
_MANY_DROPPED = 0.1  # beyond this share, a mistaken guess is likelier than so many wrong targets


def _regressor_has(method: str) -> Callable[["BMMInlierRegressor"], bool]:
    """Return the check for ``available_if``, which works before ``fit`` too."""
    return lambda self: hasattr(vars(self).get("estimator_", self._template()), method)


class BMMInlierRegressor(
    WeightsEveryPart, PassesOn, MetaEstimatorMixin, RegressorMixin, StoresRecords
):
    """Find the rows whose targets are wrong, and fit a regressor on the others.

    Forests predict each training target without seeing it, and a row is dropped if its error is
    far larger than those of similar rows. **A true heavy tail is trimmed too.** The predictions
    then add up to less than the true total, and intervals describe only rows like the kept ones.

    Parameters
    ----------
    estimator : regressor, default=None
        Cloned, and fitted on the rows that are kept. None is
        ``BMMRandomForest()``.
    threshold : float, default=4.0
        A row is dropped if its score is at least this. ``numpy.inf`` keeps every row but
        those of a listed sentinel value. ``fit`` warns if it drops over a tenth of the rows.
    codes : "auto" or list of float, default="auto"
        Targets that stand for "unknown", such as -999. Their rows are dropped. ``"auto"`` takes a
        repeated value far from the others for one, and warns. It spares a value that the features
        predict, such as a timeout, unless that is a whole negative number among non-negative
        targets or is written like -999. An empty list means that there are none.
    n_jobs : int, default=None
        Number of joblib workers for the forests that score the rows, and for the default estimator.
    random_state : int, RandomState, Generator or None, default=None
        Seeds those forests, and ``estimator`` where its own ``random_state`` is None.
    verbose : int, default=0
        If positive, those forests report their progress.

    Attributes
    ----------
    estimator_ : regressor
        The fitted regressor.
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        Whether each training row was kept.
    outlier_scores_ : ndarray of shape (n_samples,)
        Each training row's error, in units of the usual error of rows like it; of several outputs,
        the largest. A sentinel value such as -999 scores at least 100. All are 0 with too few rows
        to judge.
    codes_ : ndarray of shape (n_codes,)
        The training targets that were taken for sentinel values, in any output.
    expected_ : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        Each training row's prediction without its own target. NaN with too few rows to judge.
    n_features_in_ : int
        Number of features in ``fit``.
    feature_names_in_, feature_importances_, coef_ : ndarray
        Those of the regressor, if it has them.
    format_version_ : int
        The format in which the model is stored.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn_bmm import BMMInlierRegressor
    >>> X, y = make_friedman1(300, noise=1, random_state=0)
    >>> y[[7, 70]] *= 10
    >>> model = BMMInlierRegressor(random_state=0).fit(X, y)
    >>> sorted(model.outlier_scores_.argsort()[-2:].tolist())
    [7, 70]
    """

    __metadata_request__fit: ClassVar = {"sample_weight": UNUSED}  # the regressor asks for it

    _stored_kind = "inliers"

    def __init__(
        self,
        estimator: Any = None,
        *,
        threshold: float = 4.0,
        codes: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.threshold = threshold
        self.codes = codes
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @without_autologging()
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: Any = None, **params: Any
    ) -> "BMMInlierRegressor":
        """Score the rows, and fit the regressor on those that are kept.

        If it raises, the estimator is left as it was. With under 20 rows it keeps all, and warns.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows. The regressor gets them in the same container.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets. A row is dropped if any of its targets is wrong.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to the regressor. In scoring, all rows of positive weight count the same, and
            the others not at all. So it is with weights for a step, such as
            ``ridge__sample_weight``.
        **params : dict
            Metadata for the regressor's ``fit``, such as ``groups``. Whatever has an entry for
            each row is passed for the rows that are kept.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_parameters(sample_weight)
        listed = checked_codes(self.codes)
        seed = to_seed(self.random_state)
        owner = type(self).__name__
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        if get_config()["enable_metadata_routing"]:
            params = dict(process_routing(self, "fit", **params).estimator.fit)
        data = TrainingSet(X, check_target(target_from_text(y), owner), None, params)
        regressor = self._seeded_regressor(seed)
        numbers = as_numbers(X, data.y, regressor, owner)
        check_consistent_length(numbers, data.y)
        counted = rows_with_weight(self._template(), params, len(data.y))

        (scores, expected), is_sentinel = self._scores(numbers, data.columns, counted, listed, seed)
        scores = np.maximum(scores, _SURELY_WRONG * is_sentinel.any(axis=1))
        kept = scores < self.threshold
        if listed is not None:
            kept &= ~is_sentinel.any(axis=1)
        self._check_any_kept(kept, counted, scores, is_sentinel)

        regressor.set_params(**renumbered_splits(regressor, kept))
        inliers = data.subset(np.flatnonzero(kept))
        regressor.fit(inliers.X, inliers.y, **inliers.params)
        if listed is None:
            _warn_of_sentinels(
                owner, data.columns[counted], (is_sentinel & ~kept[:, None])[counted]
            )
        _warn_if_many_dropped(owner, kept[counted], is_sentinel[counted].any(axis=1))

        self.estimator_ = regressor
        self.inlier_mask_ = kept
        self.outlier_scores_ = scores
        self.codes_ = np.unique(data.columns[is_sentinel])
        self.expected_ = expected.reshape(data.targets.shape)
        self.format_version_ = FORMAT_VERSION
        self.__dict__.pop("n_features_in_", None)
        if not is_one_column(X):
            self.n_features_in_ = numbers.shape[1]
        return self

    def _rows_passed_on(self) -> NDArray:
        return self.inlier_mask_

    def _check_parameters(self, sample_weight: Any) -> None:
        threshold = self.threshold
        regressor = self._template()
        if isinstance(threshold, bool) or not (isinstance(threshold, Real) and threshold > 0):
            raise ValueError(f"threshold must be a number above 0; got {threshold!r}.")
        check_n_jobs(self.n_jobs)
        if (
            isinstance(regressor, type | FrozenEstimator)
            or not all(hasattr(regressor, name) for name in ("fit", "predict", "__sklearn_tags__"))
            or is_classifier(regressor)
        ):
            raise ValueError(
                f"estimator must be None or a regressor that is not frozen; got {regressor!r}."
            )
        if get_tags(regressor).input_tags.pairwise:
            raise ValueError(
                "estimator must take rows of features, not a precomputed kernel or distances, "
                f"whose columns would change with the rows that are dropped; got {regressor!r}."
            )
        if sample_weight is not None and not any(
            argument.name == "sample_weight" or argument.kind is Parameter.VAR_KEYWORD
            for argument in signature(regressor.fit).parameters.values()
        ):
            raise ValueError(f"sample_weight must be None, as {regressor!r} takes none; got some.")

    def _scores(
        self, X: Any, y: Floats, counted: NDArray, listed: Floats | None, seed: int
    ) -> tuple[Scores, NDArray]:
        """Return the rows' scores, and a mask of the targets in ``y`` that are sentinel values."""
        is_sentinel = np.zeros(y.shape, dtype=bool) if listed is None else is_listed(y, listed)
        rows, which = np.unique(witnesses(X, y, counted), return_inverse=True)
        options = {"n_jobs": self.n_jobs, "random_state": seed, "verbose": self.verbose}
        scorer = Scorer(X[rows], y[rows], options)
        found = is_sentinel[rows]
        is_spared = np.zeros(len(rows), dtype=bool)
        if counted[rows].sum() >= FEWEST_ROWS:
            guessed, is_spared = scorer.find_sentinels(counted[rows])
            found = guessed if listed is None else found
            is_spared &= listed is None or ~found.any(axis=1)
        sound = counted[rows] & ~found.any(axis=1)
        if sound.sum() >= FEWEST_ROWS:
            scores, expected = scorer.scores(sound, is_spared)
            scores, expected = scores[which], expected[which]
            usual = outvoting_targets(X, y, sound[which])
            # The forests see this for themselves, unless one row stood for its duplicates.
            is_typo = ~np.isnan(usual[:, 0]) & ~is_spared[which] & (len(rows) < len(y))
            scores[is_typo] = np.maximum(scores[is_typo], _SURELY_WRONG)
            expected[is_typo] = usual[is_typo]
            return Scores(scores, expected), found[which]
        exception = " but those of the codes" if is_sentinel.any() else ""
        warn(
            f"{type(self).__name__} keeps every row{exception}: too few rows to judge. It needs "
            f"{FEWEST_ROWS} of positive weight whose targets are not codes."
        )
        return Scores(np.zeros(len(y)), np.full(y.shape, np.nan)), is_sentinel

    def _check_any_kept(
        self, kept: NDArray, counted: NDArray, scores: Floats, is_sentinel: NDArray
    ) -> None:
        if kept[counted].any() or not counted.any():  # the regressor refuses weights of all zero
            return
        if is_sentinel[counted].any(axis=1).all():
            raise ValueError(
                f"codes must leave some rows to fit; got {self.codes!r}, which is all."
            )
        raise ValueError(
            f"threshold must be above the lowest score, {scores[counted].min():.3g}, to keep any "
            f"row; got {self.threshold!r}."
        )

    def _template(self) -> Any:
        """Return the unfitted regressor, as given or by default."""
        if self.estimator is not None:
            return self.estimator
        return BMMRandomForest(n_jobs=self.n_jobs, verbose=self.verbose)

    def _seeded_regressor(self, seed: int) -> Any:
        regressor = clone(with_listed_splits(self._template()))
        return regressor if self.random_state is None else with_seeds(regressor, seed)

    def predict(self, X: ArrayLike, **params: Any) -> Any:
        """Predict with the fitted regressor.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        **params : dict
            For the regressor's ``predict``, such as ``return_std`` or ``quantiles``.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            What the regressor gives.
        """
        check_is_fitted(self)
        if params and get_config()["enable_metadata_routing"]:
            asked = {
                name: params.pop(name)
                for name in self.get_metadata_routing().consumes("predict", params)
            }
            params |= process_routing(self, "predict", **asked).estimator.predict
        return self.estimator_.predict(X, **params)

    @available_if(_regressor_has("predict_quantiles"))
    def predict_quantiles(self, X: ArrayLike, *args: Any, **params: Any) -> Floats:
        """Predict quantiles of a target like the kept ones, if the regressor can.

        The parameters and the result are those of :meth:`BMMRandomForest.predict_quantiles`.
        """
        check_is_fitted(self)
        return self.estimator_.predict_quantiles(X, *args, **params)

    @available_if(_regressor_has("predict_cdf"))
    def predict_cdf(self, X: ArrayLike, *args: Any, **params: Any) -> Floats:
        """Predict the probability that a target like the kept ones is at most each value.

        The parameters and the result are those of :meth:`BMMRandomForest.predict_cdf`.
        """
        check_is_fitted(self)
        return self.estimator_.predict_cdf(X, *args, **params)

    @available_if(_regressor_has("predict_interval"))
    def predict_interval(self, X: ArrayLike, *args: Any, **params: Any) -> Floats:
        """Predict an interval for a target like the kept ones, if the regressor can.

        The parameters and the result are those of :meth:`BMMRandomForest.predict_interval`.
        """
        check_is_fitted(self)
        return self.estimator_.predict_interval(X, *args, **params)

    @property
    def feature_names_in_(self) -> NDArray:
        """The names of the features in ``fit``, if the regressor has them."""
        return self.estimator_.feature_names_in_

    @property
    def feature_importances_(self) -> Floats:
        """Those of the regressor, if it has them."""
        return self.estimator_.feature_importances_

    @property
    def coef_(self) -> Floats:
        """The coefficients of the regressor, if it has them."""
        return self.estimator_.coef_

    def get_metadata_routing(self) -> MetadataRouter:
        """Give the metadata routing. The default estimator asks for all that it can use.

        Returns
        -------
        MetadataRouter
            The routing information.
        """
        regressor = self._template()
        if self.estimator is None:
            with config_context(enable_metadata_routing=True):
                regressor.set_fit_request(sample_weight=True, groups=True)
                regressor.set_predict_request(return_std=True, quantiles=True)
        methods = MethodMapping().add(caller="fit", callee="fit")
        methods.add(caller="predict", callee="predict")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=regressor, method_mapping=methods)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(regressor := self._template(), "__sklearn_tags__"):
            inner = get_tags(regressor)
            tags.input_tags = inner.input_tags
            tags.target_tags = replace(inner.target_tags, required=True)
        return tags


def _warn_of_sentinels(owner: str, y: Floats, is_dropped: NDArray) -> None:
    """Name each value that ``codes="auto"`` took for a sentinel, with its share of the rows."""
    shares = [
        f"{value:.10g} ({((y == value) & is_dropped).any(axis=1).mean():.1%} of the rows)"
        for value in np.unique(y[is_dropped])
    ]
    if shares:
        warn(
            f"{owner} dropped the target {' and '.join(shares)} as a code for 'unknown'. List the "
            "true codes in the parameter codes, or pass codes=[] if there are none."
        )


def _warn_if_many_dropped(owner: str, kept: NDArray, has_sentinel: NDArray) -> None:
    n_dropped, n_coded = np.sum(~kept), np.sum(~kept & has_sentinel)
    if n_dropped > _MANY_DROPPED * len(kept):
        warn(
            f"{owner} dropped {n_dropped / len(kept):.1%} of the rows: {n_coded} for their codes, "
            f"and {n_dropped - n_coded} for a score of at least threshold. "
            "Look at inlier_mask_, and change codes or raise threshold if their targets are right."
        )
