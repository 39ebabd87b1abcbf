"""The estimator that drops wrong targets, and hands everything else on to its regressor."""

from collections.abc import Callable
from inspect import Parameter, signature
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, check_consistent_length, get_tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._tasks import FEWEST_ROWS, TrainingSet
from .._utils import Floats, RandomStateLike, check_n_jobs, check_target, to_seed, warn
from ..ensemble import FORMAT_VERSION, BMMRandomForest, check_format
from ._inputs import as_numbers, renumbered_splits
from ._scores import Scorer, witnesses


def _regressor_has(method: str) -> Callable[["BMMInlierRegressor"], bool]:
    return lambda self: hasattr(vars(self).get("estimator_", self._template()), method)


class BMMInlierRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Find the rows whose targets are wrong, and fit a regressor on the others.

    Forests predict each training target without seeing it, and a row is dropped if its error is
    far larger than those of similar rows. **A true heavy tail is trimmed too.** The predictions
    then add up to less than the true total, and intervals describe only rows like the kept ones.

    Parameters
    ----------
    estimator : regressor, default=None
        Cloned, and fitted on the rows that are kept. None is
        ``BMMRandomForest(alpha="auto", trend="auto")``.
    threshold : float, default=4.0
        A row is dropped if its score is at least this. ``numpy.inf`` keeps every row.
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
        the largest. A code such as -999 scores at least 100. All are 0 with too few rows to judge.
    expected_ : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        Each training row's prediction without its own target. NaN with too few rows to judge.
    n_features_in_ : int
        Number of features in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if the regressor has them.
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

    def __init__(
        self,
        estimator: Any = None,
        *,
        threshold: float = 4.0,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.threshold = threshold
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
            the others not at all.
        **params : dict
            Metadata for the regressor's ``fit``, such as ``groups``. Whatever has an entry for
            each row is passed for the rows that are kept.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_parameters(sample_weight)
        seed, owner = to_seed(self.random_state), type(self).__name__
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        if get_config()["enable_metadata_routing"]:
            params = dict(process_routing(self, "fit", **params).estimator.fit)
        numbers, targets = as_numbers(X, owner), check_target(y, owner)
        check_consistent_length(numbers, targets)
        data = TrainingSet(X, targets, params.get("sample_weight"), params)
        scores, expected = self._scores(numbers, data, seed)
        if not (kept := scores < self.threshold)[data.weights > 0].any() and not kept.all():
            raise ValueError(
                f"threshold must be above the lowest score, {scores[data.weights > 0].min():.3g}, "
                f"to keep any row; got {self.threshold!r}."
            )
        regressor, inliers = self._new_regressor(seed, kept), data.subset(np.flatnonzero(kept))
        regressor.fit(inliers.X, inliers.y, **inliers.params)
        self.estimator_, self.inlier_mask_, self.outlier_scores_ = regressor, kept, scores
        self.expected_ = expected.reshape(data.targets.shape)
        self.n_features_in_, self.format_version_ = numbers.shape[1], FORMAT_VERSION
        return self

    def _check_parameters(self, sample_weight: Any) -> None:
        threshold, regressor = self.threshold, self._template()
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
        if sample_weight is not None and not any(
            argument.name == "sample_weight" or argument.kind is Parameter.VAR_KEYWORD
            for argument in signature(regressor.fit).parameters.values()
        ):
            raise ValueError(f"sample_weight must be None, as {regressor!r} takes none; got some.")

    def _scores(self, X: Any, data: TrainingSet, seed: int) -> tuple[Floats, Floats]:
        y, counted = data.columns, data.weights > 0
        rows, which = np.unique(witnesses(X, y, counted), return_inverse=True)
        options = {"n_jobs": self.n_jobs, "random_state": seed, "verbose": self.verbose}
        if found := Scorer(X[rows], y[rows], options).scores(counted[rows]):
            return found[0][which], found[1][which]
        warn(
            f"{type(self).__name__} keeps every row: too few rows to judge. It needs {FEWEST_ROWS} "
            "of positive weight whose targets are not codes."
        )
        return np.zeros(len(y)), np.full(y.shape, np.nan)

    def _template(self) -> Any:
        if self.estimator is not None:
            return self.estimator
        return BMMRandomForest(alpha="auto", trend="auto", n_jobs=self.n_jobs, verbose=self.verbose)

    def _new_regressor(self, seed: int, kept: NDArray) -> Any:
        regressor = clone(self._template())
        seeds = {
            name: seed
            for name, value in regressor.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        }
        seeds = {} if self.random_state is None else seeds
        return regressor.set_params(**seeds, **renumbered_splits(regressor, kept))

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
            own = get_tags(regressor)
            tags.input_tags.sparse = own.input_tags.sparse
            tags.input_tags.allow_nan = own.input_tags.allow_nan
            tags.target_tags.multi_output = own.target_tags.multi_output
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("format_version_", FORMAT_VERSION), type(self).__name__)
        super().__setstate__(state)
