"""The random forest."""

from collections.abc import Callable
from typing import Any, ClassVar

from numpy.typing import ArrayLike
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from .._utils import RandomStateLike
from ._base import BaseBMMEnsemble, ensemble_random_state, parameter_names
from ._classifier import BaseBMMClassifier
from ._regressor import BaseBMMRegressor

_HAS_CATEGORIES = "categorical_features" in parameter_names(RandomForestRegressor)


class _BaseForest(BaseBMMEnsemble):
    """A BMM ensemble with the parameters of the forest that it wraps."""

    _wrapped: ClassVar[type]
    criterion: str
    categorical_features: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the parameters: those of the installed forest, and the BMM's.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the parameters of nested estimators.

        Returns
        -------
        dict
            Values by name.
        """
        params = super().get_params(deep)
        if not _HAS_CATEGORIES and self.categorical_features is None:
            params.pop("categorical_features", None)  # a subclass may not have it
        return params

    def _template(self) -> Any:
        # The same criterion under a deprecated name, which would warn at each look at the tags.
        deprecated = self.criterion == "friedman_mse"
        return self._forest(**{"criterion": "squared_error"} if deprecated else {})

    def _new_ensemble(self) -> Any:
        if not _HAS_CATEGORIES and self.categorical_features is not None:
            raise ValueError(
                "categorical_features must be None before scikit-learn 1.10; got "
                f"{self.categorical_features!r}."
            )
        return self._forest(random_state=ensemble_random_state(self.random_state))

    def _forest(self, **changes: Any) -> Any:
        """Build scikit-learn's forest from our parameters of the same names."""
        params = {name: getattr(self, name) for name in parameter_names(self._wrapped)}
        return self._wrapped(**params | changes)


class BMMRandomForest(BaseBMMRegressor, _BaseForest):
    """A random forest that predicts the Bayesian median of means of its trees.

    It takes the parameters of :class:`sklearn.ensemble.RandomForestRegressor`, which documents
    them in full, and grows the same trees for the same ``random_state``.

    Parameters
    ----------
    n_estimators : int, default=100
        Number of trees.
    criterion : str, default="squared_error"
        The measure of a split's quality.
    max_depth : int, default=None
        Greatest depth of a tree.
    min_samples_split : int or float, default=2
        Fewest rows in a node that is split.
    min_samples_leaf : int or float, default=1
        Fewest rows in a leaf.
    min_weight_fraction_leaf : float, default=0.0
        Smallest share of the total weight in a leaf.
    max_features : {"sqrt", "log2", None}, int or float, default=1.0
        Features tried at each split.
    max_leaf_nodes : int, default=None
        Most leaves in a tree.
    min_impurity_decrease : float, default=0.0
        Smallest gain for which a node is split.
    bootstrap : bool, default=True
        Whether each tree sees a bootstrap sample of the rows.
    oob_score : bool or callable, default=False
        Whether to score the out-of-bag BMM: with R², or with ``oob_score(y_true, y_pred)``.
    n_jobs : int, default=None
        Number of joblib workers for ``fit`` and ``predict``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the trees and the draws.
    verbose : int, default=0
        If positive, report the progress of ``fit`` and ``predict``.
    warm_start : bool, default=False
        Whether ``fit`` adds trees to those of the last fit.
    ccp_alpha : float, default=0.0
        Strength of cost-complexity pruning; unrelated to ``alpha``.
    max_samples : int or float, default=None
        Size of each bootstrap sample.
    monotonic_cst : array-like of int of shape (n_features,), default=None
        For each feature 1 (increasing), -1 (decreasing) or 0.
    categorical_features : array-like or "from_dtype", default=None
        Features to split as categories. A parameter only from scikit-learn 1.10 on.
    alpha : float, "auto" or "oob", default="auto"
        ``"auto"`` chooses it together with the pooling and the trend, on held-out rows, and keeps
        the targets' total. ``"oob"`` chooses alpha alone, on the out-of-bag rows. A number gives
        the paper's estimator: from 0, the median of the members, to ``numpy.inf``, their mean.
    method : {"sample", "exact", "approx"}, default="sample"
        How the BMM is computed; see :func:`bmm`.
    n_draws : int, default=1000
        Number of weight vectors for ``"sample"``: at most 10,000,000, and at most 250,000,000
        divided by the number of trees.
    oob_loss : {"squared_error", "absolute_error"} or callable, default="squared_error"
        The loss by which alpha, the pooling and the trend are chosen. A callable maps
        ``(y_true, y_pred)`` to a loss per row.
    pool_size : int, default=None
        Each tree predicts from the deepest node on a row's path that has this many distinct
        training rows; 1 is the plain tree. None is chosen with ``alpha="auto"``, and otherwise 1.
    pool_statistic : {"mean", "median", "balanced_mean"}, default=None
        What a tree gives of the targets in that node. The mean falls short on rare large targets.
        ``"balanced_mean"`` keeps their total: it follows a split only if both of its sides have
        ``pool_size`` rows. None is chosen with ``alpha="auto"``, and otherwise the mean.
    keep_distinct : bool, default=None
        Whether a smaller node predicts where its targets stand out, as those of a rare class do.
        None is chosen with ``alpha="auto"``, and otherwise False.
    trend : "auto", bool or None, default=None
        Whether the trees predict around a smooth trend, which removes much of a forest's bias on
        smooth targets. It is kept only if it wins on held-out rows. ``"auto"`` chooses for each
        output between no trend, an additive one, and a proportional one for non-negative targets
        that move by percent. True tries only the additive one. None is ``"auto"`` with
        ``alpha="auto"``, unless ``monotonic_cst``, ``warm_start`` or members that are not trees
        rule a trend out, and otherwise False.
    cv : int, splitter or list of splits, default=None
        The folds on which ``alpha="auto"`` and ``trend`` choose, at one more fit each. None uses
        five folds of the ``groups`` given to ``fit``, or else the out-of-bag rows, or else five
        shuffled folds.

    Attributes
    ----------
    ensemble_ : RandomForestRegressor
        The fitted forest. Its own ``predict`` is the mean. ``estimators_``,
        ``estimators_samples_``, ``feature_importances_`` and its other
        fitted attributes can be read from this estimator too.
    n_features_in_ : int
        Number of columns in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all text.
    alpha_ : float
        The alpha in use.
    pool_size_ : int
        The pool size in use.
    pool_statistic_ : str
        The pool statistic in use.
    keep_distinct_ : bool
        Whether small nodes that stand out predict.
    trend_ : dict of ndarray or None
        None unless a trend was kept. For column ``"feature"[i]`` of X, it is the line through
        ``"knots"[i]`` and ``"values"[i]``: flat beyond them, 0 at the median, and ``"missing"[i]``
        at NaN. If ``"form"`` is ``"additive"``, the lines' sum is added; if it is
        ``"proportional"``, its exponential multiplies. Predictions are clipped to ``"limits"``,
        the training targets' range. With several outputs, the last four have one more axis, and
        an output's form can be ``"none"``.
    alpha_path_ : dict of ndarray
        If alpha was chosen, for each candidate at the pooling in use: ``"alpha"``, its held-out
        ``"loss"``, and the ``"standard_error"`` of the difference between that loss and the plain
        mean's. All are with the trend if it was kept. If one was tried, ``"rival_loss"`` is the
        path that lost, without it or with it.
    pool_path_ : dict of ndarray
        With ``alpha="auto"``, each pooling's ``"pool_size"`` and ``"pool_statistic"``, and its
        ``"loss"`` and ``"standard_error"`` at each alpha; NaN where that was not tried. The
        chosen pooling's are with ``keep_distinct_``.
    method_ : str
        The method in use.
    draws_ : ndarray of shape (ceil(n_draws / 2), n_estimators) or None
        One weight vector of each mirrored pair, if draws are used.
    oob_prediction_ : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        With ``oob_score``, the BMM of the trees that missed each row; NaN if none did. If many
        rows are duplicates, five folds that keep those together take their place.
    oob_score_ : float
        With ``oob_score``, the unweighted score of the finite rows of ``oob_prediction_``.
    n_outputs_ : int
        Number of targets.
    format_version_ : int
        The format in which the model is stored.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import BMMRandomForest
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = BMMRandomForest(random_state=0).fit(X, y)
    >>> forest.predict(X[:3]).shape, forest.predict_members(X[:3]).shape
    ((3,), (3, 100))
    """

    _wrapped = RandomForestRegressor

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        criterion: str = "squared_error",
        max_depth: int | None = None,
        min_samples_split: float = 2,
        min_samples_leaf: float = 1,
        min_weight_fraction_leaf: float = 0.0,
        max_features: float | str | None = 1.0,
        max_leaf_nodes: int | None = None,
        min_impurity_decrease: float = 0.0,
        bootstrap: bool = True,
        oob_score: bool | Callable = False,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
        warm_start: bool = False,
        ccp_alpha: float = 0.0,
        max_samples: float | None = None,
        monotonic_cst: ArrayLike | None = None,
        categorical_features: ArrayLike | None = None,
        alpha: float | str = "auto",
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "squared_error",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        trend: bool | str | None = None,
        cv: Any = None,
    ) -> None:
        self._keep_parameters(locals())


BMMRandomForestRegressor = BMMRandomForest


class BMMRandomForestClassifier(BaseBMMClassifier, _BaseForest):
    """A random forest whose class probabilities are a Bayesian median of means of its trees'.

    It takes the parameters of :class:`sklearn.ensemble.RandomForestClassifier`, and grows the same
    trees for the same ``random_state``. The gain is in the probabilities, and small in accuracy.

    Parameters
    ----------
    n_estimators, criterion, max_depth, min_samples_split, min_samples_leaf : optional
        As in ``RandomForestClassifier``.
    min_weight_fraction_leaf, max_features, max_leaf_nodes, min_impurity_decrease : optional
        As in ``RandomForestClassifier``.
    bootstrap, ccp_alpha, max_samples, monotonic_cst, warm_start : optional
        As in ``RandomForestClassifier``.
    class_weight : dict, "balanced" or "balanced_subsample", default=None
        Weights the classes in the trees, and in the held-out loss.
    oob_score : bool or callable, default=False
        Whether to score the out-of-bag labels: by accuracy, or by ``oob_score(y_true, y_pred)``.
    alpha : float, "auto" or "oob", default="auto"
        A small alpha sharpens the probabilities, and ``numpy.inf`` without pooling gives
        scikit-learn's. ``"auto"`` chooses it together with ``pool_size`` on held-out rows; on too
        few of them it keeps the plain forest. ``"oob"`` chooses alpha alone, out of bag.
    oob_loss : {"brier", "log_loss"} or callable, default="brier"
        The loss by which alpha is chosen. A callable maps ``(y_true, y_proba)``, the labels and
        the probabilities in the order of ``classes_``, to a loss per row.
    pool_size, keep_distinct : optional
        As in :class:`BMMRandomForest`. Pooling softens the probabilities.
    pool_statistic : {"mean", "balanced_mean"}, default=None
        As in :class:`BMMRandomForest`. ``"balanced_mean"`` keeps a rare class's total probability.
    cv : int, splitter or list of splits, default=None
        As in :class:`BMMRandomForest`, but the folds that it makes itself are stratified.
    method, n_draws, n_jobs, random_state, verbose, categorical_features : optional
        As in :class:`BMMRandomForest`.

    Attributes
    ----------
    ensemble_ : RandomForestClassifier
        The fitted forest. Its own ``predict_proba`` is the mean.
    classes_ : ndarray of shape (n_classes,)
        The labels.
    oob_decision_function_ : ndarray of shape (n_samples, n_classes)
        With ``oob_score``, the probabilities from the trees that missed each row; NaN if none did.
    alpha_ : float
        The alpha in use. The other attributes are those of :class:`BMMRandomForest`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_bmm import BMMRandomForestClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> forest = BMMRandomForestClassifier(random_state=0).fit(X, y)
    >>> forest.predict_proba(X[:1]).round(2).tolist()
    [[1.0, 0.0, 0.0]]
    """

    _wrapped = RandomForestClassifier

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        criterion: str = "gini",
        max_depth: int | None = None,
        min_samples_split: float = 2,
        min_samples_leaf: float = 1,
        min_weight_fraction_leaf: float = 0.0,
        max_features: float | str | None = "sqrt",
        max_leaf_nodes: int | None = None,
        min_impurity_decrease: float = 0.0,
        bootstrap: bool = True,
        oob_score: bool | Callable = False,
        n_jobs: int | None = None,
        random_state: RandomStateLike = None,
        verbose: int = 0,
        warm_start: bool = False,
        class_weight: dict | str | None = None,
        ccp_alpha: float = 0.0,
        max_samples: float | None = None,
        monotonic_cst: ArrayLike | None = None,
        categorical_features: ArrayLike | None = None,
        alpha: float | str = "auto",
        method: str = "sample",
        n_draws: int = 1000,
        oob_loss: str | Callable = "brier",
        pool_size: int | None = None,
        pool_statistic: str | None = None,
        keep_distinct: bool | None = None,
        cv: Any = None,
    ) -> None:
        self._keep_parameters(locals())
