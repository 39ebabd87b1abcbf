"""What the three estimators share: fit a scikit-learn ensemble, then aggregate its members."""

import warnings
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import RegressorMixin
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from .._members import members_of, predict_rows
from .._tuning import (
    OutOfBag,
    check_has_out_of_bag_rows,
    check_loss,
    choose_alpha,
    score_out_of_bag,
)
from .._utils import (
    Floats,
    check_alpha,
    check_seedable,
    check_target,
    naming_text_columns,
    row_weights,
    tidy_sparse,
    to_seed,
)
from ..aggregation import Aggregator
from ._delegation import EnsembleDelegate
from ._warm_start import inherit_members, sampling_key

# Raise it whenever the fitted attributes change, and migrate older states in __setstate__.
FORMAT_VERSION = 1
MAX_STORED_DRAWS = 250_000_000
_OPTIONAL_ATTRIBUTES = ("alpha_path_", "oob_prediction_", "oob_score_")
# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5

# Laying the draws out takes longer than predicting one row, so each model's layout is kept:
# here, and not on the model, which holds only what belongs in a pickle.
_AGGREGATORS: WeakKeyDictionary[Any, Aggregator] = WeakKeyDictionary()

_Model = TypeVar("_Model", bound="BaseBMMEnsemble")


def ensemble_random_state(random_state: Any) -> Any:
    """Pass a random state on as it is, except a Generator, which scikit-learn does not take."""
    check_seedable(random_state)
    return to_seed(random_state) if isinstance(random_state, np.random.Generator) else random_state


class BaseBMMEnsemble(RegressorMixin, EnsembleDelegate, metaclass=ABCMeta):
    """A regressor that wraps an averaging ensemble; a subclass says which."""

    alpha: float | str
    method: str
    n_draws: int
    oob_loss: str | Callable
    n_jobs: int | None
    random_state: Any
    _sampling_key: str | None
    verbose: int

    @abstractmethod
    def _new_ensemble(self) -> Any:
        """Build the unfitted ensemble that the parameters describe."""

    def fit(
        self: _Model, X: ArrayLike, y: ArrayLike, sample_weight: Any = None, **params: Any
    ) -> _Model:
        """Fit the ensemble, settle ``alpha_`` and make the draws.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to the ensemble, and used to weight the loss of ``alpha="oob"``.
        **params : dict
            Metadata for the members of a bag or a vote; needs metadata routing.

        Returns
        -------
        self
            The fitted estimator.
        """
        state = self._fitted_state(X, y, sample_weight, params)
        for name in _OPTIONAL_ATTRIBUTES:
            self.__dict__.pop(name, None)
        self.__dict__.update(state, format_version_=FORMAT_VERSION)
        _AGGREGATORS.pop(self, None)
        return self

    @property
    def _tunes_alpha(self) -> bool:
        return isinstance(self.alpha, str) and self.alpha == "oob"

    def _checked_aggregator(self, n_members: Any) -> Aggregator:
        alpha = np.inf if self._tunes_alpha else check_alpha(self.alpha, also_allowed=", or 'oob'")
        check_loss(self.oob_loss)
        aggregator = Aggregator.checked(alpha, self.method, self.n_draws, 0, self.n_jobs)
        if self.method == "sample" and isinstance(n_members, int | np.integer):
            most = MAX_STORED_DRAWS // max(1, int(n_members))
            if self.n_draws > most:
                raise ValueError(
                    f"n_draws must be at most {most:,} for {n_members} members, since the model "
                    f"stores its draws; got {self.n_draws!r}. method='exact' needs no draws."
                )
        return aggregator

    def _fitted_state(self, X: Any, y: Any, sample_weight: Any, params: dict) -> dict[str, Any]:
        ensemble = self._new_ensemble()
        n_members = getattr(ensemble, "n_estimators", len(getattr(ensemble, "estimators", ())))
        aggregator = self._checked_aggregator(n_members)
        oob_score = self._take_over_oob_score(ensemble)
        out_of_bag_option = "alpha='oob'" if self._tunes_alpha else oob_score and "oob_score"
        if out_of_bag_option:
            check_has_out_of_bag_rows(ensemble, out_of_bag_option)
        X, y = tidy_sparse(X), check_target(y, type(self).__name__)
        n_outputs = y[0].size

        key: str | None = sampling_key(ensemble, y, sample_weight)
        if getattr(ensemble, "warm_start", False) and self._can_continue(ensemble, X, n_outputs):
            inherit_members(ensemble, self.ensemble_)
            key = key if key == self._sampling_key else None
        if out_of_bag_option and key is None:
            raise ValueError(
                f"{out_of_bag_option} with warm_start=True needs the same y, sample_weight, "
                "bootstrap and max_samples in every fit, and they have changed. Refit with "
                "warm_start=False."
            )
        if sample_weight is not None:
            params = {**params, "sample_weight": sample_weight}
        with naming_text_columns(X):
            ensemble.fit(X, y, **params)

        # Only now, so that a RandomState instance grows the members that scikit-learn would.
        aggregator = replace(aggregator, seed=self._draw_seed(ensemble))
        state: dict[str, Any] = {"_sampling_key": key}
        if out_of_bag_option:
            members = members_of(ensemble, n_outputs, type(self).__name__)
            out_of_bag = OutOfBag(members, X, ensemble.verbose)
            y = y.reshape(-1) if n_outputs == 1 else y
        if self._tunes_alpha:
            weights = row_weights(sample_weight, len(y))
            alpha, path = choose_alpha(out_of_bag, y, weights, self.oob_loss, aggregator)
            aggregator, state["alpha_path_"] = replace(aggregator, alpha=alpha), path
        if oob_score:
            state["oob_prediction_"] = out_of_bag.predict(aggregator).reshape(y.shape)
            state["oob_score_"] = score_out_of_bag(y, state["oob_prediction_"], oob_score)
        return state | self._prediction_state(ensemble, n_outputs, aggregator)

    @staticmethod
    def _take_over_oob_score(ensemble: Any) -> Any:
        """Switch off the ensemble's own out-of-bag score, which is the mean's, and return it."""
        oob_score = getattr(ensemble, "oob_score", False)
        if not (isinstance(oob_score, bool | np.bool_) or callable(oob_score)):
            raise ValueError(f"oob_score must be True, False or a callable; got {oob_score!r}.")
        if oob_score:
            ensemble.set_params(oob_score=False)
        return oob_score

    def _can_continue(self, ensemble: Any, X: Any, n_outputs: int) -> bool:
        if type(getattr(self, "ensemble_", None)) is not type(ensemble):
            return False
        validate_data(self, X, reset=False, skip_check_array=True)
        if n_outputs != self.n_outputs_:
            raise ValueError(
                f"y must have {self.n_outputs_} output(s) with warm_start=True, as in the "
                f"earlier fit; got {n_outputs}."
            )
        return True

    def _draw_seed(self, ensemble: Any) -> int:
        inherited = getattr(ensemble, "random_state", None)
        if self.random_state is None and isinstance(inherited, int | np.integer):
            return to_seed(inherited)
        return to_seed(self.random_state)

    def _prediction_state(
        self, ensemble: Any, n_outputs: int, aggregator: Aggregator
    ) -> dict[str, Any]:
        if (
            aggregator.method == "approx"
            and 0 < aggregator.alpha < _APPROXIMATION_MONOTONIC_FROM
            and getattr(ensemble.estimators_[0], "monotonic_cst", None) is not None
        ):
            warnings.warn(
                f"method='approx' can break monotonic_cst when alpha is below 0.5; got "
                f"{aggregator.alpha}. Use method='sample' or 'exact'.",
                UserWarning,
                stacklevel=4,
            )
        return {
            "ensemble_": ensemble,
            "n_outputs_": n_outputs,
            "alpha_": aggregator.alpha,
            "method_": aggregator.method,
            "draws_": aggregator.draw_weights(len(ensemble.estimators_)),
        }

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
        return self._predict(X, params, self._aggregator())

    def _aggregator(self) -> Aggregator:
        aggregator = _AGGREGATORS.get(self)
        if aggregator is None or aggregator.weights is not self.draws_:
            check_is_fitted(self)
            aggregator = Aggregator(self.alpha_, self.method_, weights=self.draws_)
            _AGGREGATORS[self] = aggregator
        return aggregator

    def predict_members(self, X: ArrayLike, **params: Any) -> Floats:
        """Give every member's prediction.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Rows to predict.
        **params : dict
            As for ``predict``.

        Returns
        -------
        ndarray of shape (n_samples, n_members) or (n_samples, n_outputs, n_members)
            The predictions, in the order of ``estimators_``.
        """
        check_is_fitted(self)
        return self._predict(X, params, None)

    def _predict(self, X: Any, params: dict, aggregator: Aggregator | None) -> Floats:
        ensemble, name = self.ensemble_, type(self).__name__
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(f"Passing {sorted(params)} needs enable_metadata_routing=True.")
        if params:
            params = process_routing(ensemble, "predict", **params).estimator.predict
        members = members_of(ensemble, self.n_outputs_, name, params)
        if self.draws_ is not None and self.draws_.shape[1] != len(members):
            raise ValueError(
                f"ensemble_ now has {len(members)} members, but {name} was fitted for "
                f"{self.draws_.shape[1]}. Call fit again."
            )
        X = members.checked_table(X, self)
        result = predict_rows(members, X, aggregator, *self._n_jobs_and_verbose())
        return result[:, 0] if self.n_outputs_ == 1 else result

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format_version_", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, and the "
                f"installed sklearn-bmm reads versions up to {FORMAT_VERSION}. Upgrade sklearn-bmm."
            )
        super().__setstate__(state)
