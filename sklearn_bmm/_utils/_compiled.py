"""Reach the optional numba kernels: from the cache, or by compiling once the work repays it."""

import os
import sys
from collections.abc import Callable
from functools import cache, partial
from glob import escape, glob
from importlib import import_module
from pathlib import Path
from threading import RLock
from types import ModuleType
from typing import Any

from ._warnings import warn

_SWITCH = "SKLEARN_BMM_DISABLE_NUMBA"
_PACKAGE = __name__.partition(".")[0]
# In rows times members, of which NumPy takes about ten million a second.
LARGE_JOB, _MUCH_WORK = 5_000_000, 100_000_000


class _Demand:
    """The work of this process. Until ``compiles``, a kernel is used only if it is cached."""

    work = 0
    compiles = False


class _NotCached(Exception):
    """Stops a compilation that the work so far does not repay."""


def note_work(size: int) -> None:
    """Take a job's rows times members. One large job starts the compiler, and so do many small."""
    _Demand.work += size
    if size >= LARGE_JOB or _Demand.work >= _MUCH_WORK:
        _Demand.compiles = True


class _DiskCache:
    """numba's cache, until it fails. It is read and written whenever a kernel is first called."""

    lock = RLock()
    is_used = True
    folder: str | None = None


class _Kernels:
    """A module of kernels, which is compiled afresh if the cache gets in the way.

    A kernel that may not be compiled yet gives None, and does nothing.
    """

    def __init__(self, name: str) -> None:
        self._name, self._not_cached = name, set[str]()
        self._import()

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if callable(value):
            value = vars(self)[name] = partial(self._call, name)
        return value

    def _call(self, name: str, *arguments: Any) -> Any:
        if name in self._not_cached and not _Demand.compiles:
            return None
        function, was_cached = getattr(self._module, name), self._is_cached
        try:
            return function(*arguments)
        except Exception as error:  # unpickling a damaged file can raise nearly anything
            if isinstance(error, MemoryError) or not (was_cached or isinstance(error, _NotCached)):
                raise
            if isinstance(error, _NotCached) or not (_Demand.compiles or function.signatures):
                self._not_cached.add(name)
                return None
            _Demand.compiles = True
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
                if isinstance(error, _NotCached) or not _Demand.compiles:
                    raise _NotCached from error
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
    return _load(package, _Demand.compiles) if os.environ.get(_SWITCH, "") in ("", "0") else None


@cache
def _load(package: str, compiles: bool) -> Any:
    if not ((compiles or _has_cached_files(package)) and _start_numba()):
        return None
    try:
        return _Kernels(f"{package}._kernels")
    except _NotCached:
        return None


def _has_cached_files(package: str) -> bool:
    """Look where numba would, since importing it takes as long as a small job."""
    own = Path(sys.modules[package].__file__ or "").parent
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots, folders = [chosen], []
    else:
        roots = [
            os.environ.get("XDG_CACHE_HOME", "~/.cache") + "/numba",
            "~/Library/Caches/numba",
            os.environ.get("LOCALAPPDATA", "~") + "/numba/Cache",
        ]
        folders = [escape(str(own / "__pycache__"))]
    folders += [f"{escape(os.path.expanduser(root))}/{own.name}_*" for root in roots]
    return any(glob(f"{folder}/_kernels.*.nbi") for folder in folders)


@cache
def _start_numba() -> bool:
    try:
        if import_module("numba").config.DISABLE_JIT:
            return False
        events = import_module("numba.core.event")
    except Exception:  # a numba that does not suit this NumPy or LLVM fails in many ways
        return False

    def on_start(_: Any, event: Any) -> None:
        """numba calls this when a function is not in its cache, or the entry is out of date."""
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not _Demand.compiles and module.startswith(f"{_PACKAGE}."):
            raise _NotCached

    methods = {"on_start": on_start, "on_end": lambda *_: None}
    events.register("numba:compile", type("Gate", (events.Listener,), methods)())
    return True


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
