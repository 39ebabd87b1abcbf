"""What the regressors add to the base."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .._encoding import target_from_text
from .._folds import Regression
from .._model import HoldsModel, cdf_of
from .._utils import Floats, check_flag, check_level, check_levels, check_values
from ._base import BaseBMMEnsemble
from ._routing import members_take


class RegressorMethods(RegressorMixin, HoldsModel):
    """The predictions of our regressors."""

    n_outputs_: int

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
        quantiles: ArrayLike | None = None,
        **params: Any,
    ) -> Any:
        """Predict the target.

        One ensemble gives the Bayesian median of means of its members, around any trend. A boosted
        forest adds that of its second forest.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        return_std : bool, default=False
            Whether to add the standard deviation of a new target around the prediction. It needs
            a fit that held rows out, as ``predict_interval`` does.
        quantiles : float or array-like of shape (n_quantiles,), default=None
            Gives ``predict_quantiles`` instead, for a Pipeline to pass on. One level given as a
            number has the shape of the predictions.
        **params : dict
            Metadata for the members of a bag, where scikit-learn routes it.

        Returns
        -------
        predictions : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The predictions.
        std : ndarray of the same shape
            Only with ``return_std``. On held-out rows, the errors divided by it have a mean square
            of 1, so that wrong training targets inflate it.
        """
        return_std = check_flag("return_std", return_std)
        if quantiles is not None and self._members_take_quantiles():
            params, quantiles = params | {"quantiles": quantiles}, None
        if quantiles is not None:
            if return_std:
                raise ValueError(f"quantiles must be None with return_std=True; got {quantiles!r}.")
            result = self.predict_quantiles(X, quantiles, **params)
            return result if np.ndim(quantiles) else result[..., 0]
        with self._reading(X, params) as (model, table):
            if return_std:
                model.check_std()
            result = self._flat(model.predict(table)[..., 0])
            return (result, self._flat(model.std(table)[..., 0])) if return_std else result

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike, **params: Any) -> Floats:
        """Predict quantiles of a new target, calibrated as in ``predict_interval``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        quantiles : float or array-like of shape (n_quantiles,)
            Levels between 0 and 1, in any order.
        **params : dict
            As for ``predict``.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles) or (n_samples, n_outputs, n_quantiles)
            The quantiles, which never cross.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from sklearn_bmm import BMMRandomForest
        >>> X, y = load_diabetes(return_X_y=True)
        >>> forest = BMMRandomForest(30, random_state=0).fit(X, y)
        >>> forest.predict_quantiles(X[:2], [0.1, 0.5, 0.9]).shape
        (2, 3)
        """
        return self._quantiles(X, params, check_levels(quantiles), "predict_quantiles")

    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.9, **params: Any
    ) -> Floats:
        """Predict an interval that holds a new target with the given probability.

        The coverage holds on average over rows like the held-out ones: not for each row, and not
        under drift. It needs a fit that held rows out: ``alpha="auto"``, ``alpha="oob"``, a trend
        or ``oob_score``. A level too extreme for the number of those rows warns.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        confidence_level : float, default=0.9
            Between 0 and 1. The rest is split evenly between the two tails.
        **params : dict
            As for ``predict``.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_outputs, 2)
            The lower and the upper bounds.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from sklearn_bmm import BMMRandomForest
        >>> X, y = load_diabetes(return_X_y=True)
        >>> forest = BMMRandomForest(30, random_state=0).fit(X[:300], y[:300])
        >>> low, high = forest.predict_interval(X[300:]).T
        >>> bool(((low <= y[300:]) & (y[300:] <= high)).mean() > 0.85)
        True
        """
        level = check_level("confidence_level", confidence_level)
        levels = np.array([1 - level, 1 + level]) / 2
        return self._quantiles(X, params, levels, "predict_interval", f"confidence_level={level}")

    def predict_cdf(self, X: ArrayLike, values: ArrayLike, **params: Any) -> Floats:
        """Predict the probability that a new target is at most each value.

        One minus it is the probability of passing that value. It inverts ``predict_quantiles``, to
        within 0.004, and needs the same held-out rows. If the training targets were whole numbers,
        or lay at other even steps, it rises only at those. A floor or a cap that many targets
        share keeps its probability.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        values : float or array-like of shape (n_values,)
            Values of the target, in any order.
        **params : dict
            As for ``predict``.

        Returns
        -------
        ndarray of shape (n_samples, n_values) or (n_samples, n_outputs, n_values)
            The probabilities, which never fall as the value rises.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from sklearn_bmm import BMMRandomForest
        >>> X, y = load_diabetes(return_X_y=True)
        >>> forest = BMMRandomForest(30, random_state=0).fit(X[:300], y[:300])
        >>> over_200 = 1 - forest.predict_cdf(X[300:], 200)[:, 0]
        >>> bool(abs(over_200.mean() - (y[300:] > 200).mean()) < 0.05)
        True
        """
        limits = check_values(values)
        with self._reading(X, params) as (model, table):
            model.check_quantiles(np.array([0.5]), "predict_cdf")
            return self._flat(cdf_of(model, table, limits))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: Any = None) -> float:
        """Return the R² of the predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Their targets, which may be formatted text, as in ``fit``.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            1 is perfect, and 0 no better than the targets' mean.
        """
        return super().score(X, target_from_text(y), sample_weight)

    def _quantiles(self, X: Any, params: dict, levels: Floats, *wording: str) -> Floats:
        """``wording`` names the method and the argument, for ``Model.check_quantiles``."""
        with self._reading(X, params) as (model, table):
            model.check_quantiles(levels, *wording)
            return self._flat(model.quantiles(table, levels))

    def _flat(self, result: Floats) -> Floats:
        """Drop the axis of outputs if there is only one."""
        return result[:, 0] if self.n_outputs_ == 1 else result

    def _members_take_quantiles(self) -> bool:
        return False


class BaseBMMRegressor(RegressorMethods, BaseBMMEnsemble):
    """A BMM ensemble that predicts numbers, and how far off they may be."""

    _task = Regression()

    def _members_take_quantiles(self) -> bool:
        return members_take(self._fitted_ensemble(), "predict", "quantiles")
