"""Threads, processes and a real Dask cluster give the same results."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster, get_task_stream
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import RepeatedKFold

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMRandomForest,
    BMMStackingRegressor,
    bmm,
    bmm_cross_val_predict,
    bmm_cross_val_score,
)
from sklearn_bmm._trees.members import _base as _members


@pytest.fixture
def forest(X, y):
    return BMMRandomForest(20, alpha=0.1, random_state=0).fit(X, y)


@pytest.fixture
def many_rows(rng):
    return rng.random((3001, 5))


def test_a_row_is_predicted_alike_in_any_batch_and_with_any_n_jobs(forest, many_rows):
    expected = forest.predict(many_rows)
    for rows in (slice(0, 1), slice(17, 18), slice(5, 700), slice(None, None, -1)):
        assert_array_equal(forest.predict(many_rows[rows]), expected[rows])
    assert_array_equal(forest.set_params(n_jobs=2).predict(many_rows), expected)


def test_a_bag_predicts_in_worker_processes(X, y, many_rows):
    bag = BMMBaggingRegressor(Ridge(), random_state=0, alpha=1).fit(X, y)
    expected = bag.predict(many_rows)
    assert_allclose(bag.set_params(n_jobs=2).predict(many_rows), expected, rtol=1e-13)


def test_one_model_serves_several_threads(forest, rng):
    batches = [rng.random((size, 5)) for size in rng.integers(1, 900, 40)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(forest.predict, batches))
    for batch, result in zip(batches, results, strict=True):
        assert_array_equal(result, forest.predict(batch))


def test_verbose_reports_progress(X, y, forest, many_rows, capsys, monkeypatch):
    monkeypatch.setattr(_members, "_ROWS_PER_BLOCK", 1000)
    forest.predict(many_rows)
    assert capsys.readouterr() == ("", "")
    forest.set_params(verbose=2, alpha="oob").fit(X, y).predict(many_rows)
    out, err = capsys.readouterr()
    assert "building tree 20 of 20" in out
    for line in ("out of bag: 120 of 120", "predict: 1000 of 3001", "predict: 3001 of 3001"):
        assert line in err


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, processes=True, scheduler_kwargs=http, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_dask(client, function):
    """Give the result and the names of the tasks that the workers ran."""
    with get_task_stream(client) as stream, parallel_config(backend="dask"):
        result = function()
    return result, [str(task["key"]) for task in stream.data]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "task"),
    [
        ("fit", "_parallel_build_trees"),
        ("draws", "_draw"),
        ("streamed draws", "_weighted_means"),
        ("score", "_fit_and_score"),
        ("out of fold", "_fit_and_predict"),
        ("stack", "_FuncWrapper"),  # as Dask names a partial
    ],
)
def test_dask_runs_the_tasks_and_agrees(client, X, y, rng, job, task):
    values, cv = rng.lognormal(size=5000), RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    forest = BMMRandomForest(12, alpha="oob", random_state=0)
    function = {
        "fit": lambda: forest.fit(X, y).predict(X),
        "draws": lambda: bmm(values[:1000], method="sample", random_state=0),
        "streamed draws": lambda: bmm(values, method="sample", random_state=0),
        "stack": lambda: BMMStackingRegressor(["kernel"], random_state=0).fit(X, y).predict(X),
        "score": lambda: bmm_cross_val_score(forest, X, y, cv=2),
        "out of fold": lambda: bmm_cross_val_predict(Ridge(), X, y, cv=cv),
    }[job]
    result, tasks = on_dask(client, function)
    assert_array_equal(result, function())
    assert any(task in name for name in tasks)


@pytest.mark.slow
def test_dask_gets_the_forest_once_however_many_blocks(client, forest, rng, monkeypatch):
    X = rng.random((8 * _members._ROWS_PER_BLOCK, 5))
    expected, sent = forest.predict(X), []
    cls, get_state = type(forest.ensemble_), type(forest.ensemble_).__getstate__
    monkeypatch.setattr(cls, "__getstate__", lambda self: sent.append(self) or get_state(self))
    result, tasks = on_dask(client, lambda: forest.predict(X))
    assert_array_equal(result, expected)
    assert sum("_predict_share" in name for name in tasks) == 2
    assert 1 <= len(sent) <= 2
