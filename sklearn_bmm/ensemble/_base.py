"""What all the estimators share: fit a scikit-learn ensemble, then aggregate its members."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from .._members import PLAIN, PooledTrees, members_of, predict_rows
from .._tuning import TrainingSet
from .._utils import Floats, Reducer, check_seedable, naming_bad_columns, tidy_sparse, to_seed
from ..aggregation import Aggregator, compiles
from ._autologging import warn_if_autologged
from ._editing import Editable
from ._fitting import Fitting
from ._growing import grow
from ._plan import check_draws_fit, make_plan, tuning_of
from ._routing import Routed, member_params, members_take_groups

_Model = TypeVar("_Model", bound="BaseBMMEnsemble")


def ensemble_random_state(random_state: Any) -> Any:
    """Pass a random state on as it is, except a Generator, which scikit-learn does not take."""
    check_seedable(random_state)
    return to_seed(random_state) if isinstance(random_state, np.random.Generator) else random_state


@cache
def parameter_names(cls: type) -> tuple[str, ...]:
    return tuple(signature(cls).parameters)


class BaseBMMEnsemble(Editable, Routed, metaclass=ABCMeta):
    """An estimator that wraps an averaging ensemble; a subclass says which, and for which task."""

    alpha: float | str
    method: str
    n_draws: int
    oob_loss: str | Callable
    n_jobs: int | None
    random_state: Any
    verbose: int
    method_: str
    # Defaults, for a subclass whose constructor sets only the parameters of version 0.1.
    pool_size: int | None = None
    cv: Any = None

    @abstractmethod
    def _new_ensemble(self) -> Any:
        """Build the unfitted ensemble that the parameters describe, or give the frozen one."""

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's ``locals()`` as they are, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    @property
    def _is_frozen(self) -> bool:
        return False

    def fit(
        self: _Model,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: Any = None,
        *,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> _Model:
        """Fit the ensemble, settle alpha and the pooling, and make the draws.

        If it raises, the estimator is left as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Passed to the ensemble, and used to weight the held-out rows.
        groups : array-like of shape (n_samples,), default=None
            With ``alpha="auto"``, rows that share a label are held out together. Under metadata
            routing, ask for it with ``set_fit_request(groups=True)``.
        **params : dict
            Metadata for the members of a bag or a vote; needs metadata routing.

        Returns
        -------
        self
            The fitted estimator.
        """
        ensemble = self._new_ensemble()
        data = self._training_set(ensemble, X, y, sample_weight, groups, params)
        plan = make_plan(self, ensemble, data)
        warn_if_autologged(self, plan)
        members = grow(plan, data)
        # Only now, so that a RandomState instance grows the members that scikit-learn would.
        fitting = Fitting(plan, data, members, self._draw_seed(ensemble))
        held_out = fitting.hold_out()
        choice = fitting.choose(held_out)
        calibration = fitting.calibrate(held_out, choice)
        scores = fitting.score_out_of_bag(choice)
        self._store(fitting.prediction_state(choice) | choice.evidence | calibration | scores)
        return self

    def _training_set(
        self, ensemble: Any, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict
    ) -> TrainingSet:
        task, frozen, auto = self._task, self._is_frozen, tuning_of(self) == "auto"
        if groups is not None and members_take_groups(ensemble):
            params, groups = params | {"groups": groups}, groups if auto else None
        data = TrainingSet(tidy_sparse(X), y, sample_weight, params, groups)
        if frozen and not auto:  # y goes unused
            return data
        data = replace(data, y=task.checked_target(y, type(self).__name__))
        return task.completed(data, ensemble, frozen)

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
            What is aggregated, so pooled if the model pools, in the order of ``estimators_``. A
            classifier gives probabilities, of shape (n_samples, n_classes, n_members).
        """
        return self._flat(self._predict(X, params, None))

    def _predict(self, X: Any, params: dict, reduce: Reducer | None, pooled: bool = True) -> Floats:
        """Give what ``reduce`` makes of the members' predictions, (rows, outputs, members)."""
        ensemble, name = self._fitted_ensemble(), type(self).__name__
        members = members_of(ensemble, self.n_outputs_, name, member_params(ensemble, params, name))
        if self.draws_ is not None and self.draws_.shape[1] != len(members):
            raise ValueError(
                f"ensemble_ now has {len(members)} members, but {name} was fitted for "
                f"{self.draws_.shape[1]}. Call fit again, or assign the members to estimators_."
            )
        if pooled and self._pooling != PLAIN:
            members.pooled_trees = self._pooled_trees()
        with naming_bad_columns(X):
            table = members.checked_table(X, self)
            return predict_rows(members, table, reduce, *self._n_jobs_and_verbose())

    def _flat(self, result: Floats) -> Floats:
        """Drop the axis of outputs from a regressor that has only one."""
        return result[:, 0] if self.n_outputs_ == 1 and self._task.name == "regressor" else result

    def _reducer(self) -> Reducer:
        self._fitted_ensemble()
        draws = self.draws_ if self.method_ == "sample" else None
        aggregator = Aggregator(self.alpha_, self.method_, weights=draws)
        if draws is not None and not compiles(draws.shape[1], draws):
            # NumPy takes longer to lay the draws out than to predict one row, so the layout is
            # kept: with a copy of them, against which an edit in place shows.
            kept = self._cache.get("aggregator")
            if not (kept and kept.alpha == self.alpha_ and np.array_equal(kept.weights, draws)):
                kept = self._cache["aggregator"] = replace(aggregator, weights=draws.copy())
            aggregator = kept
        return partial(self._task.combine, aggregator)

    def _pooled_trees(self) -> PooledTrees:
        trees, kept = self.ensemble_.estimators_, self._cache.get("pooled trees")
        if kept is None or not kept.matches(trees, self._pooling):
            kept = self._cache["pooled trees"] = PooledTrees(trees, self._pooling, self._medians)
        return kept

    def _n_jobs_and_verbose(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose
