"""When numba is imported, and what happens where it cannot work."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest

from sklearn_bmm import BMMRandomForest
from sklearn_bmm._trees.members import _kernels as walking
from sklearn_bmm._utils import _compiled, _receipt, kernel
from sklearn_bmm.aggregation import _kernels as aggregating

PACKAGE = Path(_compiled.__file__).parents[1]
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
OLD_RECIPE = """
X = np.random.rand(2000, 3)
forest = BMMRandomForest(20, alpha='auto', trend='auto').fit(X[:200], X[:200, 0])
forest.predict(X[:1]), forest.predict(X)
"""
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
    job = SMALL + OLD_RECIPE + "assert 'numba' not in sys.modules"
    assert run(job=job, NUMBA_CACHE_DIR=str(tmp_path)) == (0, 0)


def test_many_single_rows_start_the_compiler(X, y, monkeypatch):
    forest = BMMRandomForest(3, alpha=1).fit(X, y)
    monkeypatch.setattr(_compiled, "_state", _compiled._State(work=0.999 * _compiled._MUCH_WORK))
    for n_calls, compiles in ((10, False), (15, True)):
        for _ in range(n_calls):
            forest.predict(X[:1])
        assert _compiled._state.may_compile == compiles


@pytest.mark.slow
def test_warm_up_fills_the_cache_and_damage_to_it_is_survived(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(job="import sklearn_bmm; sklearn_bmm.warm_up()", **cache)[0] == 4
    classes = "from sklearn_bmm import *; BMMRandomForestClassifier().fit(X, y > 99).predict(X[:1])"
    assert run(job=f"{SMALL}{classes}", **cache) == (4, 0)
    assert run(job=LARGE, **cache) == (4, 0)
    assert run(job="", **cache, NUMBA_CPU_NAME="generic") == (0, 0)

    read_only = "import tempfile; tempfile.TemporaryFile = lambda **_: open('.', 'w')"
    assert run(read_only, job=SMALL, **cache) == (0, 0)

    (code,) = tmp_path.rglob("*.add_up_trend-*.nbc")
    code.write_bytes(code.read_bytes()[:100])
    assert run(job=SMALL, **cache) == (0, 0)  # a small job does without, and does not compile
    environment = os.environ | {"SKLEARN_BMM_DISABLE_NUMBA": "0"} | cache
    command = [sys.executable, "-c", PROGRAM.format(before="", job=LARGE)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["4", "1"]
    assert result.stderr.count(f"numba's cache in {tmp_path}") == 1


def test_a_receipt_outlasts_a_copy_that_keeps_whole_seconds(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    source = tmp_path / "_kernels.a.nbi"
    source.write_text("an index")
    os.utime(source, (0, 1000.75))
    _receipt.write_receipt({str(tmp_path)}, [source])
    for time, holds in ((1000, True), (1001, False)):
        os.utime(source, (0, time))
        assert _receipt.has_receipt([source]) == holds


def test_a_full_disk_warns(tmp_path, monkeypatch):
    source = "from sklearn_bmm._utils import kernel\n@kernel('(i8,)')\ndef doubled(x): return 2 * x"
    (tmp_path / "small_kernels.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_compiled, "_state", _compiled._State())

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.warns(UserWarning, match="cache in .*No space left"):
        assert _compiled._compile("small_kernels").doubled(4) == 8


@pytest.mark.slow
def test_warm_up_says_what_to_install():
    code = "import sys; sys.modules['numba'] = None; import sklearn_bmm; sklearn_bmm.warm_up()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert re.search("ImportError: warm_up needs .*'fast' extra", result.stderr)


def test_a_zipped_and_vendored_copy_keeps_its_own_receipt(tmp_path):
    with ZipFile(tmp_path / "vendor.zip", "w") as archive:
        archive.writestr("vendor/__init__.py", "")
        for path in PACKAGE.rglob("*.py"):
            archive.write(path, Path("vendor", path.relative_to(PACKAGE.parent)))
    code = f"""import sys; sys.path.insert(0, {str(tmp_path / "vendor.zip")!r})
from vendor.sklearn_bmm._utils import _compiled, _receipt
from sklearn_bmm._utils import _compiled as installed
assert _compiled._ROOT == "vendor.sklearn_bmm" and not _receipt.has_receipt(_compiled._SOURCES)
assert _receipt.write_receipt({{{str(tmp_path)!r}}}, _compiled._SOURCES)
assert _receipt.has_receipt(_compiled._SOURCES) and _compiled._SOURCES != installed._SOURCES"""
    (tmp_path / "_kernels.a.nbi").write_text("an index")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0
    assert list(tmp_path.glob("sklearn_bmm/*.json"))


def test_a_numba_that_fails_to_import_means_numpy(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('built for another NumPy')")
    assert run(f"sys.path.insert(0, {str(tmp_path)!r})") == (0, 0)


def test_with_nowhere_to_cache_a_kernel_still_compiles(monkeypatch):
    monkeypatch.setattr(_compiled, "_state", _compiled._State())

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
    forest = BMMRandomForest(3, pool_size=4, alpha=1).fit(X, y)
    expected = forest.predict(X[:2]).tolist()
    monkeypatch.setattr(walking, "READS_HEADERS", False)
    monkeypatch.delattr(walking, "walk_nodes")
    assert forest.predict(X[:2]).tolist() == expected
