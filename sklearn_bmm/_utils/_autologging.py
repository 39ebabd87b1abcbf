"""Keep MLflow's autologging from taking one of our inner scikit-learn models for the user's."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module

_IS_OFF = ContextVar("autologging is off", default=False)


@contextmanager
def without_autologging() -> Iterator[None]:
    """MLflow's own switch comes back on at the first exit, so only the outermost call uses it."""
    if "mlflow" not in sys.modules or _IS_OFF.get():
        yield
        return
    token = _IS_OFF.set(True)
    try:
        with import_module("mlflow.utils.autologging_utils").disable_autologging():
            yield
    finally:
        _IS_OFF.reset(token)
