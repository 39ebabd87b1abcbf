"""What the regressors add to the base."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .._members import Answer, Members, Pooling, unpacked
from .._tuning import DETRENDED, ERRORS, FEWEST_ROWS, SPREAD, Calibration, Regression
from .._utils import Floats, check_flag, check_level, check_levels
from ..aggregation import Aggregator, each_output
from ._base import BaseBMMEnsemble
from ._routing import members_take


class BaseBMMRegressor(RegressorMixin, BaseBMMEnsemble):
    """A BMM ensemble that predicts numbers, and how far off they may be."""

    _task = Regression()
    pool_statistic: str | None = None

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        *,
        quantiles: ArrayLike | None = None,
        **params: Any,
    ) -> Any:
        """Predict the Bayesian median of means of the members' predictions.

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
        if quantiles is not None and members_take(self._fitted_ensemble(), "predict", "quantiles"):
            params, quantiles = params | {"quantiles": quantiles}, None
        if quantiles is not None:
            if return_std:
                raise ValueError(f"quantiles must be None with return_std=True; got {quantiles!r}.")
            found = self.predict_quantiles(X, quantiles, **params)
            return found if np.ndim(quantiles) else found[..., 0]
        if not return_std:
            with self._reading(X, params) as reading:
                return self._flat(self._aggregated(*reading))
        calibration = self._calibrated("return_std")
        if calibration.predictor != [self.alpha_, *self._pooling]:
            raise ValueError(
                "return_std needs the alpha_ and the pooling of its calibration, "
                f"{calibration.predictor}, and they have been changed. Call fit again."
            )
        with self._reading(X, params) as (members, table):
            std = self._walk(members, table, self._unpooled(), calibration.std)
            return self._flat(self._aggregated(members, table)), self._flat(std)

    def _unpooled(self) -> list[Answer] | None:
        return self._answers(self._pooling.unpooled(has_trend=self.trend_ is not None))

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
        >>> forest = BMMRandomForest(30, alpha="auto", random_state=0).fit(X, y)
        >>> forest.predict_quantiles(X[:2], [0.1, 0.5, 0.9]).shape
        (2, 3)
        """
        levels = check_levels(quantiles)
        calibration = self._calibrated_at(levels, "predict_quantiles")
        with self._reading(X, params) as reading:
            return self._quantiles(*reading, levels, calibration)

    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.9, **params: Any
    ) -> Floats:
        """Predict an interval that holds a new target with the given probability.

        The coverage holds on average over rows like the held-out ones: not for each row, and not
        under drift. It needs a fit that held rows out: ``alpha="auto"``, ``alpha="oob"`` or
        ``oob_score``. A level too extreme for the number of those rows warns.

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
        >>> forest = BMMRandomForest(30, alpha="auto", random_state=0).fit(X[:300], y[:300])
        >>> low, high = forest.predict_interval(X[300:]).T
        >>> bool(((low <= y[300:]) & (y[300:] <= high)).mean() > 0.85)
        True
        """
        level = check_level("confidence_level", confidence_level)
        levels = np.array([1 - level, 1 + level]) / 2
        calibration = self._calibrated_at(levels, "predict_interval", f"confidence_level={level}")
        with self._reading(X, params) as reading:
            return self._quantiles(*reading, levels, calibration)

    def _calibrated_at(self, levels: Floats, wanted: str, asked: str | None = None) -> Calibration:
        calibration, extreme = self._calibrated(wanted), levels[np.argmax(np.abs(levels - 0.5))]
        calibration.warn_if_extreme(levels, asked or f"The quantile {extreme}")
        return calibration

    def _quantiles(
        self, members: Members, table: Any, levels: Floats, calibration: Calibration
    ) -> Floats:
        scores = calibration.scores_at(levels)
        bases, found = np.array(calibration.bases), np.zeros(0)
        if calibration.trees:
            answers = self._quantile_answers(calibration.trees)
            found = self._walk(members, table, answers, partial(calibration.from_ranks, scores))
        if SPREAD in bases:
            own = self._walk(
                members, table, self._unpooled(), partial(calibration.from_spread, scores)
            )
            found = np.where((bases == SPREAD)[:, None], own, found) if calibration.trees else own
        return self._flat(
            calibration.clipped(found + self._offsets(calibration, members, table)[..., None])
        )

    def _quantile_answers(self, trees: dict[str, Any]) -> list[Answer]:
        return self._derived("quantiles", lambda book: unpacked(book, trees["answers"]))

    def _offsets(self, calibration: Calibration, members: Members, table: Any) -> Floats:
        """Give what each output's quantiles are measured from."""
        bases, trend = np.array(calibration.bases), self._trend
        level = trend.at(table) if trend else np.zeros(len(bases))
        offsets = np.where((bases == SPREAD) | (bases == DETRENDED), level, 0)
        if calibration.trees and ERRORS in bases:
            alpha, *pooling = calibration.trees["centre"]
            reduce = partial(each_output, Aggregator(alpha, "sample"))
            centres = self._walk(members, table, self._answers(Pooling(*pooling)), reduce) + level
            offsets = np.where(
                bases == ERRORS, trend.clipped(centres) if trend else centres, offsets
            )
        return offsets

    def _calibrated(self, wanted: str) -> Calibration:
        self._fitted_ensemble()
        if "_calibration" not in vars(self):
            raise ValueError(
                f"{wanted} needs held-out rows, and this {type(self).__name__} has none on record. "
                f"Fit it, on at least {FEWEST_ROWS} rows, with alpha='auto', alpha='oob', "
                "trend=True or oob_score=True; also after assigning to estimators_, or loading "
                "from version 0.1."
            )
        calibration = Calibration(**vars(self)["_calibration"])
        calibration.warn_if_copied(wanted)
        return calibration
