"""When numba is imported, and what happens where it cannot work."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sklearn_bmm import BMMRandomForest
from sklearn_bmm._members import _kernels as walking
from sklearn_bmm._utils import _compiled, kernel
from sklearn_bmm.aggregation import _kernels as aggregating

PROGRAM = """
import sys
{before}
import numpy as np
from sklearn_bmm import BMMRandomForest
assert "numba" not in sys.modules
{job}
X = np.arange(300.0)[:, None]
forest = BMMRandomForest(3, alpha=np.inf, bootstrap=False, random_state=0).fit(X, X[:, 0])
assert forest.predict(X).tolist() == list(range(300)) and forest.predict(X[7:8]) == 7
modules = [module for name, module in sys.modules.items() if name.endswith("._kernels")]
kernels = [f for module in modules for f in vars(module).values() if hasattr(f, "stats")]
print(len(modules), sum(len(f.stats.cache_misses) for f in kernels))
"""


LARGE = "BMMRandomForest(50, alpha=np.inf).fit([[0]], [0]).predict(np.zeros((100_000, 1)))"
GUIDE = (Path(__file__).parents[2] / "docs/guide.md").read_text(encoding="utf-8")
(RECIPE,) = re.findall(r'^python -c "(.*?)"$', GUIDE, re.M | re.S)
SMALL = """
from sklearn.datasets import load_diabetes
X, y = load_diabetes(return_X_y=True)
BMMRandomForest(alpha="auto", trend="auto").fit(X, y).predict_interval(np.tile(X, (5, 1)))
"""


def run(before="", job=LARGE, **environment):
    """Give the number of kernel modules that a new process loads, and of kernels it compiles."""
    environment = os.environ | {"SKLEARN_BMM_DISABLE_NUMBA": "0"} | environment
    command = [sys.executable, "-W", "error", "-c", PROGRAM.format(before=before, job=job)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return tuple(map(int, result.stdout.split()))


def test_a_small_job_does_not_even_import_numba(tmp_path):
    job = SMALL + "assert 'numba' not in sys.modules"
    assert run(job=job, NUMBA_CACHE_DIR=str(tmp_path)) == (0, 0)


def test_many_single_rows_start_the_compiler(X, y, monkeypatch):
    forest = BMMRandomForest(3).fit(X, y)
    monkeypatch.setattr(_compiled._Demand, "compiles", False)
    monkeypatch.setattr(_compiled._Demand, "work", 0.999 * _compiled._MUCH_WORK)
    for n_calls, compiles in ((10, False), (15, True)):
        for _ in range(n_calls):
            forest.predict(X[:1])
        assert _compiled._Demand.compiles == compiles


def test_the_guides_recipe_fills_the_cache_and_damage_to_it_is_survived(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(job=RECIPE, **cache)[1] > 0
    single_row = "assert sys.modules['sklearn_bmm._members._kernels'].walk_nodes.signatures"
    job = f"BMMRandomForest(3).fit([[0]], [0]).predict([[0]]); {single_row}{SMALL}{LARGE}"
    assert run(job=job, **cache)[1] == 0
    # What the cache lacks is left to NumPy, with the same results.
    for name in ("walk_nodes", "quantile_rows", "add_up_trend"):
        next(tmp_path.rglob(f"*.{name}-*.nbc")).unlink()
    assert run(job=SMALL, **cache)[0] == 3
    assert not list(tmp_path.rglob("*.walk_nodes-*.nbc"))
    # One kernel that is compiled at import, and one at its first call.
    (index,), (code,) = tmp_path.rglob("*walk_packed*.nbi"), tmp_path.rglob("*.pack-*.nbc")
    index.write_bytes(b"")
    code.write_bytes(code.read_bytes()[:100])
    assert run(job="", **cache) == (0, 0)  # a small job does without them
    (warning,) = warnings_of(NUMBA_CACHE_DIR=str(tmp_path))
    assert f"numba's cache in {tmp_path}" in warning


def warnings_of(**environment):
    environment = os.environ | {"SKLEARN_BMM_DISABLE_NUMBA": "0"} | environment
    command = [
        sys.executable,
        "-W",
        "always::UserWarning",
        "-c",
        PROGRAM.format(before="", job=LARGE),
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return [line for line in result.stderr.splitlines() if "Warning" in line]


def test_a_full_disk_warns_once(tmp_path, monkeypatch):
    source = "from sklearn_bmm._utils import kernel\n@kernel()\ndef doubled(x):\n    return 2 * x\n"
    (tmp_path / "small_kernels.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_compiled._DiskCache, "is_used", True)
    kernels = _compiled._Kernels("small_kernels")

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.warns(UserWarning, match="cache in .*No space left"):
        assert kernels.doubled(4) == 8
    assert kernels.doubled(0.5) == 1


def test_a_numba_that_fails_to_import_means_numpy(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('built for another NumPy')")
    assert run(f"sys.path.insert(0, {str(tmp_path)!r})") == (0, 0)


def test_with_nowhere_to_cache_a_kernel_still_compiles(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("read-only")

    for name in ("os.makedirs", "tempfile.TemporaryFile"):
        monkeypatch.setattr(name, refuse)
    doubled = kernel("float64(float64)")(lambda x: 2 * x)
    assert doubled(4) == 8
    assert doubled.stats.cache_path is None


@pytest.mark.parametrize("module", [walking, aggregating])
def test_kernels_release_the_gil_and_start_no_threads(module):
    options = [f.targetoptions for f in vars(module).values() if hasattr(f, "targetoptions")]
    assert options
    assert all(own["nogil"] and not own.get("parallel") for own in options)


def test_the_reading_of_array_headers_is_checked(monkeypatch):
    assert walking.reads_headers()
    words = walking._header_words
    monkeypatch.setattr(walking, "_header_words", lambda identity, out: words(identity + 8, out))
    monkeypatch.setattr(walking, "_size_at", lambda _: pytest.fail("it followed a wrong pointer"))
    assert not walking.reads_headers()


@pytest.mark.usefixtures("with_numba")
def test_small_batches_do_without_headers_that_cannot_be_read(X, y, monkeypatch):
    forest = BMMRandomForest(3, pool_size=4).fit(X, y)
    expected = forest.predict(X[:2]).tolist()
    monkeypatch.setattr(walking, "READS_HEADERS", False)
    monkeypatch.delattr(walking, "walk_nodes")
    assert forest.predict(X[:2]).tolist() == expected
