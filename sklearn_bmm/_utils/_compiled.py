"""Decide when the optional numba kernels are used.

Each module of kernels gives its entry points a signature, so importing it compiles them all, or
loads them from numba's cache. No later call compiles anything. A module is imported only

- if a receipt shows that the cache has it, or
- once the process has done enough work to repay the compiler, or has called ``warm_up``.

Until then, and without numba, the callers take their NumPy path. With nowhere to write the cache,
each process compiles for itself.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from threading import RLock, get_ident
from types import ModuleType
from typing import Any

from ._messages import warn
from ._receipt import has_receipt, write_receipt

_SWITCH = "SKLEARN_BMM_DISABLE_NUMBA"
_ROOT = __name__.rsplit(".", 2)[0]  # not a fixed name, so that a vendored copy works
_WITH_KERNELS = ("aggregation", "_trees.members", "_trees.nodes", "_model")
_SOURCES = [
    Path(__file__).parents[1].joinpath(*name.split("."), "_kernels.py") for name in _WITH_KERNELS
]

# Work is counted in rows times members, of which NumPy predicts about ten million a second. One
# large job is a sign of more to come. Small ones must add up to about the compiler's own time.
_LARGE_JOB = 5_000_000
_MUCH_WORK = 100_000_000


@dataclass
class _State:
    """What this process has done so far."""

    work: int = 0
    may_compile: bool = False
    uses_disk_cache: bool = True
    cache_folders: set[str | None] = field(default_factory=set)  # None for an uncached kernel
    lock: Any = field(default_factory=RLock)


_state = _State()


def warm_up() -> None:
    """Compile every numba kernel now, and cache it for later processes.

    Without it, small jobs take the NumPy path until the work repays the compiler, and the process
    then pauses once. After it, regressors and classifiers are fast from their first call, here and
    in any process with the same installation, ``NUMBA_CACHE_DIR`` and kind of processor. It warns
    if the cache cannot be written.

    Raises
    ------
    ImportError
        If numba is missing, or does not work.

    Examples
    --------
    >>> import sklearn_bmm
    >>> sklearn_bmm.warm_up()
    """
    if not _numba_works():
        raise ImportError(
            "warm_up needs a working numba, with NUMBA_DISABLE_JIT unset: install sklearn-bmm's "
            "'fast' extra, or run 'pip install numba'."
        )
    _state.may_compile = True
    _compile_all()
    if _state.uses_disk_cache and not has_receipt(_SOURCES):
        warn(
            "The kernels are compiled for this process only, since they could not be cached. Set "
            "NUMBA_CACHE_DIR to a writable folder."
        )


def note_work(size: int) -> None:
    """Take a job's rows times members. One large job starts the compiler, and so do many small."""
    _state.work += size
    if size >= _LARGE_JOB or _state.work >= _MUCH_WORK:
        _state.may_compile = True


def compiled_kernels(package: str) -> Any:
    """Return the package's module ``_kernels``, or None where the NumPy path must do."""
    if os.environ.get(_SWITCH, "") not in ("", "0"):
        return None
    if _state.may_compile:
        return _compile_all().get(package)
    return _from_the_cache(package)


@cache
def _from_the_cache(package: str) -> ModuleType | None:
    if not (has_receipt(_SOURCES) and _numba_works()):
        return None
    try:
        with _state.lock, _refusing_to_compile():
            return import_module(f"{package}._kernels")
    except Exception:  # a damaged file can raise nearly anything, and a small job can do without
        return None


def _refusing_to_compile() -> AbstractContextManager:
    """Raise where numba would compile for this thread, as it does if its cache is read-only."""
    events = import_module("numba.core.event")
    thread = get_ident()

    class Refusal(events.Listener):  # type: ignore[name-defined]
        def on_start(self, event: Any) -> None:
            if get_ident() == thread and event.data["dispatcher"].__module__.startswith(_ROOT):
                raise LookupError("The kernel is not in numba's cache.")

        def on_end(self, event: Any) -> None:
            pass

    return events.install_listener("numba:compile", Refusal())


@cache
def _compile_all() -> dict[str, ModuleType | None]:
    """Import every module of kernels, by its package's name, and leave a receipt."""
    if not _numba_works():
        return {}
    with _state.lock:
        modules = {
            f"{_ROOT}.{name}": _compile(f"{_ROOT}.{name}._kernels") for name in _WITH_KERNELS
        }
        if _state.uses_disk_cache and None not in _state.cache_folders:
            write_receipt(set(filter(None, _state.cache_folders)), _SOURCES)
    return modules


def _compile(module: str) -> ModuleType | None:
    """Import one module. If numba's cache is in the way, warn, and go on without that."""
    try:
        return import_module(module)
    except ImportError:  # the module says that it does not suit this scikit-learn
        return None
    except Exception as error:  # a damaged file or a full disk
        if not _state.uses_disk_cache or isinstance(error, MemoryError):
            raise
        _state.uses_disk_cache = False
        kernels = import_module(module)
        folders = ", ".join(sorted(filter(None, _state.cache_folders)))
        warn(
            f"numba's cache in {folders} cannot be used ({error!r}), so this process compiles "
            "afresh. Delete its .nbi and .nbc files, or set NUMBA_CACHE_DIR to a folder with free "
            "space."
        )
        return kernels


@cache
def _numba_works() -> bool:
    try:
        return not import_module("numba").config.DISABLE_JIT
    except Exception:  # a numba that does not suit this NumPy or LLVM fails in many ways
        return False


def kernel(signature: Any = None, **options: Any) -> Callable[[Callable], Any]:
    """Decorate a function as ``numba.njit`` does: free of the GIL, and cached if there is a place.

    One that Python calls must have a ``signature``. The others are compiled into their callers.
    """
    njit = partial(import_module("numba").njit, nogil=True, error_model="numpy", **options)

    def decorate(function: Callable) -> Any:
        if signature is None:
            return njit()(function)
        try:
            dispatcher = njit(cache=_state.uses_disk_cache)(function)
        except (RuntimeError, OSError):  # nowhere to write
            dispatcher = njit()(function)
        _state.cache_folders.add(dispatcher.stats.cache_path)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return decorate


def read_only(dtype: Any, n_dimensions: int = 1, layout: str = "C") -> Any:
    """Return numba's type for an array that a kernel only reads. Writable arrays match it too."""
    numba = import_module("numba")
    return numba.types.Array(dtype, n_dimensions, layout, readonly=True)
