"""Reach the optional numba kernels, without importing numba until one is needed."""

import os
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

_SWITCH = "SKLEARN_BMM_DISABLE_NUMBA"


def compiled_kernels(package: str) -> Any:
    """Give the package's ``_kernels`` module, or None where the NumPy path must do."""
    return _load(package) if os.environ.get(_SWITCH, "") in ("", "0") else None


@cache
def _load(package: str) -> Any:
    try:
        if import_module("numba").config.DISABLE_JIT:
            return None
    except Exception:  # a numba that does not suit this NumPy or LLVM fails in many ways
        return None
    return import_module("._kernels", package)


def kernel(signature: Any = None, **options: Any) -> Callable[[Callable], Any]:
    """Compile a function that releases the GIL, and cache it on disk if there is a place to."""
    njit = partial(
        import_module("numba").njit, signature, nogil=True, error_model="numpy", **options
    )

    def compile_(function: Callable) -> Any:
        try:
            return njit(cache=True)(function)
        except (RuntimeError, OSError):  # nowhere to write
            return njit()(function)

    return compile_
