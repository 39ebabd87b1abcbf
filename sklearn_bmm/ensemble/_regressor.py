"""What the regressors add to the base."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .._tuning import Regression
from .._utils import Floats
from ._base import BaseBMMEnsemble


class BaseBMMRegressor(RegressorMixin, BaseBMMEnsemble):
    """A BMM ensemble that predicts numbers."""

    _task = Regression()
    pool_statistic: str | None = None

    def predict(self, X: ArrayLike, **params: Any) -> Floats:
        """Predict the Bayesian median of means of the members' predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        **params : dict
            Metadata for the members of a bag, where scikit-learn routes it.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The predictions.
        """
        return self._flat(self._predict(X, params, self._reducer()))
