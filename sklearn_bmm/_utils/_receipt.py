"""A receipt for numba's cache, by which a new process knows that importing numba will pay.

That takes longer than a small job, and is wasted if the cache turns out to be empty. So the
process that fills the cache lists the files, under a name that sums up all they depend on.
"""

import hashlib
import json
import os
import platform
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import sklearn

_PACKAGE = Path(__file__).parents[1]


def write_receipt(folders: set[str], sources: list[Path]) -> bool:
    """List numba's files in these folders. Tell whether there was a place to write."""
    files = [path for folder in folders for path in Path(folder).glob("_kernels.*.nb[ic]")]
    sizes = json.dumps({str(path): path.stat().st_size for path in files})
    for path in _receipt_paths(sources):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(sizes, encoding="utf-8")
            return True
    return False


def has_receipt(sources: list[Path]) -> bool:
    """Tell whether the kernels in ``sources`` were cached for this setting, and still are."""
    for path in _receipt_paths(sources):
        with suppress(OSError, ValueError):
            sizes = json.loads(path.read_text(encoding="utf-8"))
            if sizes and all(_is_intact(Path(name), size) for name, size in sizes.items()):
                return True
    return False


def _is_intact(path: Path, size: int) -> bool:
    """An index grows when the same folder is warmed for another processor."""
    found = path.stat().st_size
    return found >= size if path.suffix == ".nbi" else found == size


def _receipt_paths(sources: list[Path]) -> list[Path]:
    """Return the places for the receipt, in order of preference."""
    name = f"sklearn_bmm-{_fingerprint(sources)}.json"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, name)]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__" / name, Path(user_cache, "sklearn_bmm", name)]


def _fingerprint(sources: list[Path]) -> str:
    """Sum up what makes numba compile again: the code, the libraries and the processor."""
    numba = find_spec("numba")
    files = [*sources, *([Path(numba.origin)] if numba and numba.origin else [])]
    parts = [sys.version, np.__version__, sklearn.__version__, _processor(), *map(_stamp, files)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _stamp(path: Path) -> tuple:
    """Tell one version of a file from another. In a zipped install, the archive stands in."""
    status = next(place for place in (path, *path.parents) if place.exists()).stat()
    return str(path), int(status.st_mtime), status.st_size  # a copy may keep only whole seconds


def _processor() -> list:
    chosen = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    if chosen[0] == "generic" or None not in chosen:
        return chosen
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first_core = file.read(8192).partition("\n\n")[0].splitlines()
    except OSError:
        return [*chosen, platform.machine(), platform.processor()]
    telling = ("model", "flags", "Features", "CPU part")
    return [*chosen, *(line for line in first_core if line.startswith(telling))]
