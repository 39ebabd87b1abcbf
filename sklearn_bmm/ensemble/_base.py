"""What the three estimators share: fit a scikit-learn ensemble, then aggregate its members."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._members import members_of, predict_rows
from .._tuning import OutOfBag, TrainingSet, choose_alpha, out_of_bag_scores
from .._utils import (
    Floats,
    check_seedable,
    check_target,
    naming_bad_columns,
    row_weights,
    tidy_sparse,
    to_seed,
    warn,
)
from ..aggregation import Aggregator
from ._autologging import warn_if_autologged
from ._editing import Editable
from ._growing import Grown, grow
from ._plan import check_draws_fit, make_plan
from ._routing import Routed, member_params

# Below this alpha, the approximation can fall when a member's prediction rises.
_APPROXIMATION_MONOTONIC_FROM = 0.5

_Model = TypeVar("_Model", bound="BaseBMMEnsemble")


def ensemble_random_state(random_state: Any) -> Any:
    """Pass a random state on as it is, except a Generator, which scikit-learn does not take."""
    check_seedable(random_state)
    return to_seed(random_state) if isinstance(random_state, np.random.Generator) else random_state


class BaseBMMEnsemble(RegressorMixin, Editable, Routed, metaclass=ABCMeta):
    """A regressor that wraps an averaging ensemble; a subclass says which."""

    alpha: float | str
    method: str
    n_draws: int
    oob_loss: str | Callable
    n_jobs: int | None
    random_state: Any
    verbose: int
    method_: str

    @abstractmethod
    def _new_ensemble(self) -> Any:
        """Build the unfitted ensemble that the parameters describe, or give the frozen one."""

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
        plan = make_plan(self, self._new_ensemble(), self._is_frozen)
        targets: Any = y if plan.frozen else check_target(y, type(self).__name__)
        data = TrainingSet(tidy_sparse(X), targets, sample_weight, params)
        warn_if_autologged(self, plan)
        grown = grow(self, plan, data)
        # Only now, so that a RandomState instance grows the members that scikit-learn would.
        aggregator = replace(plan.aggregator, seed=self._draw_seed(plan.ensemble))
        evidence: dict[str, Any] = {}
        if plan.out_of_bag_option:
            held_out = OutOfBag(grown.members, data.X, plan.ensemble.verbose)
        if plan.tuning:
            weights = row_weights(sample_weight, len(data.y))
            if (weights < 0).any():
                raise ValueError(
                    f"sample_weight must not be negative with alpha='oob'; got {weights.min()}."
                )
            alpha, evidence["alpha_path_"] = choose_alpha(
                held_out, data.targets, weights, self.oob_loss, aggregator
            )
            aggregator = replace(aggregator, alpha=alpha)
        if plan.oob_score:
            evidence |= out_of_bag_scores(held_out, aggregator, data.targets, plan.oob_score)
        self._store(_prediction_state(grown, aggregator) | evidence)
        return self

    @property
    def _is_frozen(self) -> bool:
        return False

    def _draw_seed(self, ensemble: Any) -> int:
        inherited = getattr(ensemble, "random_state", None)
        if self.random_state is None and isinstance(inherited, int | np.integer):
            return to_seed(inherited)
        # From a copy: scikit-learn grows the next members, in a warm start, from the same state.
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return to_seed(deepcopy(check_random_state(self.random_state)))
        return to_seed(self.random_state)

    def _new_draws(self, alpha: float, n_members: int) -> Floats | None:
        n_draws = self.n_draws if self.draws_ is None else 2 * len(self.draws_)
        seed = self._draw_seed(self.ensemble_)
        aggregator = Aggregator.checked(alpha, self.method_, n_draws, seed)
        check_draws_fit(aggregator, n_members)
        return aggregator.draw_weights(n_members)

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
        """Keep the layout of the draws, which takes longer than predicting one row."""
        alpha, draws = self.alpha_, self.draws_ if self.method_ == "sample" else None
        kept = self._cache.get("aggregator")
        if kept is None or not kept.matches(alpha, self.method_, draws):
            # A copy, against which an edit of draws_ in place shows.
            kept = Aggregator(alpha, self.method_, weights=None if draws is None else draws.copy())
            self._cache["aggregator"] = kept
        return kept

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
        members = members_of(ensemble, self.n_outputs_, name, member_params(ensemble, params, name))
        if self.draws_ is not None and self.draws_.shape[1] != len(members):
            raise ValueError(
                f"ensemble_ now has {len(members)} members, but {name} was fitted for "
                f"{self.draws_.shape[1]}. Call fit again, or assign the members to estimators_."
            )
        with naming_bad_columns(X):
            table = members.checked_table(X, self)
            result = predict_rows(members, table, aggregator, *self._n_jobs_and_verbose())
        return result[:, 0] if self.n_outputs_ == 1 else result

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose


def _prediction_state(grown: Grown, aggregator: Aggregator) -> dict[str, Any]:
    ensemble = grown.members.ensemble
    if (
        aggregator.method == "approx"
        and 0 < aggregator.alpha < _APPROXIMATION_MONOTONIC_FROM
        and getattr(ensemble.estimators_[0], "monotonic_cst", None) is not None
    ):
        warn(
            f"method='approx' can break monotonic_cst when alpha is below 0.5; got "
            f"{aggregator.alpha}. Use method='sample' or 'exact'."
        )
    return {
        "ensemble_": ensemble,
        "n_outputs_": grown.members.n_outputs,
        "alpha_": aggregator.alpha,
        "method_": aggregator.method,
        "draws_": aggregator.draw_weights(len(grown.members)),
        "_sampling_key": grown.sampling_key,
        "_samples_are_lost": grown.samples_are_lost,
    }
