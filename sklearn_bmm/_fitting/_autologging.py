"""Notice when MLflow's autologging would record the inner ensemble as the model."""

import sys
from inspect import currentframe
from traceback import walk_stack
from typing import Any

from .._utils import warn
from ._plan import Plan


def warn_if_autologged(plan: Plan) -> None:
    """MLflow patches scikit-learn's own classes, and logs the outermost one that is fitted."""
    if "mlflow" not in sys.modules or plan.frozen or not _is_patched(type(plan.ensemble).fit):
        return
    if not any(_is_a_patch(frame.f_globals) for frame, _ in walk_stack(currentframe())):
        warn(
            f"MLflow's autologging will log the inner {type(plan.ensemble).__name__}, which "
            f"predicts the mean, and not this {plan.owner}. Fit it inside a Pipeline, or "
            "switch autologging off and call mlflow.sklearn.log_model on it."
        )


def _is_patched(function: Any) -> bool:
    """Tell whether MLflow's code is among the wrappers of a function."""
    while function is not None and not _is_a_patch(getattr(function, "__globals__", {})):
        function = getattr(function, "__wrapped__", None)
    return function is not None


def _is_a_patch(namespace: dict[str, Any]) -> bool:
    return namespace.get("__name__", "").startswith("mlflow.utils.autologging")
