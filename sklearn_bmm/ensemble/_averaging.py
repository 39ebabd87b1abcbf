"""Check that a user's ensemble is a plain average of its members."""

from inspect import getattr_static
from typing import Any

import numpy as np
from sklearn import ensemble as ensembles
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.utils.validation import check_is_fitted

from .._tasks import Task

_FAMILIES = ("RandomForest", "ExtraTrees", "Bagging", "Voting")


def check_averages(ensemble: Any, task: Task, frozen: bool) -> None:
    """Raise, with a way out, unless the ensemble predicts the plain mean of its members."""
    name = type(ensemble).__name__ if isinstance(ensemble, BaseEstimator) else repr(ensemble)
    allowed = [family + task.name.title() for family in _FAMILIES]
    if not any(_predicts_as(ensemble, getattr(ensembles, cls)) for cls in allowed):
        raise ValueError(
            f"estimator must be a {', '.join(allowed[:-1])} or unweighted {allowed[-1]}, frozen or "
            f"not; got {name}, which {_why_not(ensemble, task)}."
        )
    weights = getattr(ensemble, "weights", None)
    if weights is not None and (len(np.unique(weights)) > 1 or not np.any(weights)):
        raise ValueError(
            f"estimator must weight its members equally; got a weighted {name} with "
            f"weights={weights!r}."
        )
    if getattr(ensemble, "voting", "soft") != "soft":
        raise ValueError(
            f"estimator must average probabilities, with voting='soft'; got {name} with "
            f"voting={ensemble.voting!r}."
        )
    if frozen:
        check_is_fitted(ensemble)
        if isinstance(getattr(ensemble, "classes_", None), list):
            raise ValueError(
                f"estimator must have one output; got {name} with {len(ensemble.classes_)}. Put "
                "the wrapper in sklearn.multioutput.MultiOutputClassifier."
            )


def _predicts_as(ensemble: Any, cls: type) -> bool:
    """A subclass that predicts in its own way is not known to average."""
    methods = [name for name in ("predict", "predict_proba") if name in dir(cls)]
    return isinstance(ensemble, cls) and all(
        getattr_static(type(ensemble), name) is getattr_static(cls, name) for name in methods
    )


def _why_not(estimator: Any, task: Task) -> str:
    """Finish the sentence "got <name>, which ..."."""
    if hasattr(estimator, "steps"):
        return (
            "holds other steps too. Wrap only its last step, pipeline[-1], and put that after the "
            "others, pipeline[:-1], in a new Pipeline; if they are trained, freeze each part"
        )
    if hasattr(estimator, "refit"):
        return "is a search. Wrap its best_estimator_, or search over this wrapper"
    if isinstance(estimator, BaseEstimator):
        for kind, is_kind in (("classifier", is_classifier), ("regressor", is_regressor)):
            if kind != task.name and is_kind(estimator):
                return f"is a {kind}. Use BMMEnsemble{kind.title()}"
    return "is not a plain average of members"
