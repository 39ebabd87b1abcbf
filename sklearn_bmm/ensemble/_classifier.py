"""What the classifiers add to the base."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from .._folds import Classification
from .._model import HoldsModel
from .._utils import Floats
from ._base import BaseBMMEnsemble


class ClassifierMethods(ClassifierMixin, HoldsModel):
    """The predictions of our classifiers."""

    classes_: Any

    def predict_proba(self, X: ArrayLike, **params: Any) -> Floats:
        """Predict class probabilities.

        An ensemble's are the BMMs of each class's member probabilities, scaled to sum to 1, and
        mixed with 25% of the members' mean.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        **params : dict
            Metadata for the members of a bag, where scikit-learn routes it.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        with self._reading(X, params) as (model, table):
            return model.predict(table)[..., 0]

    def predict_log_proba(self, X: ArrayLike, **params: Any) -> Floats:
        """Predict the logarithm of ``predict_proba``.

        Parameters
        ----------
        X, **params
            As for ``predict_proba``.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Minus infinity for a class to which no member gives a probability.
        """
        probabilities = self.predict_proba(X, **params)
        with np.errstate(divide="ignore"):
            return np.log(probabilities)

    def predict(self, X: ArrayLike, **params: Any) -> NDArray:
        """Predict the class with the highest ``predict_proba``.

        Parameters
        ----------
        X, **params
            As for ``predict_proba``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels.
        """
        columns = self.predict_proba(X, **params).argmax(axis=1)
        return self.classes_[columns]


class BaseBMMClassifier(ClassifierMethods, BaseBMMEnsemble):
    """A BMM ensemble that predicts class probabilities."""

    _task = Classification()

    @property
    def classes_(self) -> NDArray:
        """The labels, in the order of the columns of ``predict_proba``."""
        return self._fitted_ensemble().classes_

    @property
    def n_classes_(self) -> int:
        """The number of classes."""
        return len(self.classes_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags
