"""Reach the optional numba kernels, without importing numba until one is needed."""

import os
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from threading import RLock
from types import ModuleType
from typing import Any

from ._warnings import warn

_SWITCH = "SKLEARN_BMM_DISABLE_NUMBA"


class _DiskCache:
    """numba's cache, until it fails. It is read and written whenever a kernel is first called."""

    lock = RLock()
    is_used = True
    folder: str | None = None


class _Kernels:
    """A module of kernels, which is compiled afresh if the cache gets in the way."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._import()

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if callable(value):
            value = vars(self)[name] = partial(self._call, name)
        return value

    def _call(self, name: str, *arguments: Any) -> Any:
        module, was_cached = self._module, self._is_cached
        try:
            return getattr(module, name)(*arguments)
        except Exception as error:  # unpickling a damaged file can raise nearly anything
            if not was_cached or isinstance(error, MemoryError):
                raise
            self._do_without_cache(error)
            return getattr(self._module, name)(*arguments)

    def _import(self) -> None:
        with _DiskCache.lock:
            self._is_cached = _DiskCache.is_used
            try:
                self._module: ModuleType = import_module(self._name)
            except Exception as error:
                if not self._is_cached or isinstance(error, MemoryError):
                    raise
                self._do_without_cache(error)

    def _do_without_cache(self, error: Exception) -> None:
        with _DiskCache.lock:
            is_news, _DiskCache.is_used = _DiskCache.is_used, False
            if self._is_cached:
                sys.modules.pop(self._name, None)
                self._import()
        if is_news:
            warn(
                f"numba's cache in {_DiskCache.folder} cannot be used ({error!r}), so this process "
                "compiles afresh. Delete its .nbi and .nbc files, or set NUMBA_CACHE_DIR to a "
                "folder with free space."
            )


def compiled_kernels(package: str) -> Any:
    """Give the package's ``_kernels``, or None where the NumPy path must do."""
    return _load(package) if os.environ.get(_SWITCH, "") in ("", "0") else None


@cache
def _load(package: str) -> Any:
    try:
        if import_module("numba").config.DISABLE_JIT:
            return None
    except Exception:  # a numba that does not suit this NumPy or LLVM fails in many ways
        return None
    return _Kernels(f"{package}._kernels")


def kernel(signature: Any = None, **options: Any) -> Callable[[Callable], Any]:
    """Compile a function that releases the GIL, and cache it on disk if there is a place to."""
    njit = partial(import_module("numba").njit, nogil=True, error_model="numpy", **options)

    def compile_(function: Callable) -> Any:
        try:
            dispatcher = njit(cache=_DiskCache.is_used)(function)
        except (RuntimeError, OSError):  # nowhere to write
            dispatcher = njit()(function)
        _DiskCache.folder = dispatcher.stats.cache_path or _DiskCache.folder
        if signature is not None:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    return compile_
