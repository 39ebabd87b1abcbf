"""Run each benchmark on a tiny input. They need the ``benchmarks`` extra: pytest benchmarks"""

import io
import json
import os
import runpy
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_friedman1

FOLDER = Path(__file__).parent


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("MPLBACKEND", "agg")


def run(script, *arguments):
    """In this process, since importing the libraries takes longer than most of these runs."""
    argv = [str(FOLDER / script), *map(str, arguments)]
    with (
        patch.object(sys, "argv", argv),
        patch.dict(os.environ),
        redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("ignore")
        for category in (UserWarning, RuntimeWarning, FutureWarning):
            warnings.simplefilter("default", category)
        runpy.run_path(argv[0], run_name="__main__")
    assert [str(own.message) for own in caught] == []
    return printed.getvalue()


@pytest.fixture
def data(tmp_path):
    """Stand-ins for three of the paper's sets, and for one of amounts."""
    X, y = make_friedman1(120, n_features=5, noise=1.0, random_state=0)
    frame = pd.DataFrame(X).assign(kind=np.where(X[:, 0] > 0.5, "a", "b"), target=y)[:60]
    for name in ("advertising.csv", "demand.csv.gz"):
        frame.to_csv(tmp_path / name, index=False)
    (tmp_path / "amounts").mkdir()
    frame.to_csv(tmp_path / "amounts/sales.csv", index=False)
    frame.assign(target=np.where(y[:60] > 14, "Yes", "No")).to_csv(
        tmp_path / "heart.csv", index=False
    )
    return tmp_path


def test_the_accuracy_benchmark(data):
    printed = run("accuracy.py", data, "--quick", "--n-jobs=1")
    assert "| demand |" in printed
    assert "| sales |" in printed
    assert "heart" not in printed
    assert "with groups" in printed
    assert Path("results/accuracy.png").exists()


def test_the_interval_benchmark():
    printed = run("intervals.py", "--quick", "--n-jobs=1")
    assert "| 90% | split conformal | 0." in printed
    assert "nan" not in printed


def test_the_classifier_benchmark(data):
    printed = run("classifiers.py", data, "--quick", "--n-jobs=1")
    assert "| calibrated, isotonic |" in printed
    assert "| heart |" in printed
    assert "nan" not in printed


def test_the_harm_benchmark():
    printed = run("harm.py", "--quick", "--n-jobs=1")
    assert "| Its recall |" in printed
    assert "| Held-out over test loss |" in printed
    assert "nan" not in printed


def test_the_benchmark_of_forecasts():
    assert "| Chicago | " in run("forecasts.py", "--quick", "--n-jobs=1")


def test_the_benchmark_of_unusual_rows():
    printed = run("unusual_rows.py", "--quick", "--n-jobs=1")
    assert "| regression | 1 missing | forest | 1 | 0." in printed


def test_the_benchmark_of_serving():
    assert "| CatBoost | " in run("serving.py", "--quick")


def test_the_benchmark_of_files():
    printed = run("files.py", "--quick", "--n-jobs=1")
    assert "| modeldata/training_data | 0." in printed
    assert "| $1,050.25 | 2,000 | " in printed


def test_the_sweep():
    printed = run("sweep.py", "--quick", "--n-jobs=1")
    assert "| BMMRandomForestClassifier | " in printed
    assert "nan" not in printed


def test_the_benchmark_of_wrong_targets(data):
    (data / "wrong").mkdir()
    frame = pd.read_csv(data / "advertising.csv")
    frame.loc[::6, "target"] = -200
    frame.to_csv(data / "wrong/air.csv", index=False)
    (data / "demand.csv.gz").unlink()
    printed = run("wrong_targets.py", data, "--quick", "--n-jobs=1")
    assert "| 3% set to a code | CleanLearning |" in printed
    assert "| Method | air |" in printed
    assert "nan" not in printed


def test_the_speed_benchmark(data):
    (data / "amounts").rename(data / "large")
    printed = run("speed.py", "--quick", "--data", data)
    assert "| 1 row, trained on 20,000 | " in printed
    assert "| sales | 40 | " in printed


def test_the_replication(data):
    assert "nan" not in run("paper.py", "--quick", "--n-jobs=1", "--data", data)
    assert len(list(Path("results").glob("paper_*.png"))) == 8


def test_the_benchmark_of_large_tables(data):
    (data / "amounts").rename(data / "large")
    printed = run("large.py", data, "--quick", "--n-jobs=1")
    assert "| CatBoost | " in printed
    assert "nan" not in printed
    assert Path("results/large.png").exists()


def test_the_benchmark_of_explanations():
    assert "| Friedman 1 | 100 | 10 | 0.0" in run("explanations.py", "--quick")


def test_the_ablation():
    printed = run("ablation.py", "--quick", "--n-jobs=1")
    assert "| Guard: Totals | " in printed
    assert "nan" not in printed


def test_the_benchmark_of_raw_frames(tmp_path):
    tasks = {
        "regression": [{"table": "modeldata/Sacramento", "target": "price"}],
        "classification": [{"table": "carData/Arrests", "target": "released"}],
    }
    (tmp_path / "tasks.json").write_text(json.dumps(tasks))
    printed = run("frames.py", "tasks.json", "--quick", "--n-jobs=1", "--rows", "200")
    assert printed.count("| CatBoost | +") + printed.count("| CatBoost | -") == 2
    assert "nan" not in printed
    assert "| Encoder: pairs | " in run(
        "ablation.py", "--frames", "tasks.json", "--quick", "--n-jobs=1"
    )


def test_the_benchmark_of_fresh_tables(tmp_path):
    X, y = make_friedman1(300, n_features=5, random_state=0)
    pd.DataFrame(X).assign(kind=np.where(y > 14, "a", "b")).to_csv(tmp_path / "a.csv", index=False)
    printed = run("fresh.py", "--folder", tmp_path, "--quick", "--n-jobs=1")
    assert "| a, kind | 200 | " in printed
    assert "nan" not in printed


def test_the_benchmark_of_the_encoder():
    printed = run("encoding.py", "--quick", "--n-jobs=1")
    assert "| 2,000 | 200 | " in printed
    assert "nan" not in printed


def test_the_benchmark_of_the_cdf():
    assert "| BMMBoostedForest | " in run("cdf.py", "--quick", "--n-jobs=1")


def test_the_benchmark_of_sizes():
    assert "| Two classes | " in run("sizes.py", "--quick")


def test_the_benchmark_of_constraints():
    printed = run("constraints.py", "--quick", "--n-jobs=1")
    assert "| simulated interactions | " in printed
    assert "| modeldata/credit_data | " in printed
    assert "nan" not in printed


def test_the_benchmark_of_comparisons():
    assert "| five folds of groups | " in run("comparisons.py", "--quick", "--n-jobs=1")


def test_the_arena(tmp_path):
    X, y = make_friedman1(90, n_features=5, random_state=0)
    (tmp_path / "data").mkdir()
    pd.DataFrame(X).assign(y=y).to_csv(tmp_path / "data/a.csv.gz", index=False)
    task = {"name": "a", "task": "regression", "target": "y", "categorical": []}
    (tmp_path / "tasks.json").write_text(json.dumps([task | {"half": "tuning", "rows": 90}]))
    peers = "CatBoost (default)", "CatBoost (tuned + ensemble)", "AutoGluon 1.3 (4h)"
    published = {"dataset": "a", "method": peers, "metric": "rmse", "value": [100, 0.02, 0.01]}
    pd.DataFrame(published).to_csv(tmp_path / "published.csv")
    printed = run("arena.py", tmp_path, "--methods", "stack", "--n-jobs=1")
    assert "| stack | 3.0 | 1 of 1 | 0 of 1 | 0 of 1 |" in printed
    assert Path("results/arena.png").exists()


def test_the_benchmark_of_stacks():
    assert "| 400 | " in run("stacks.py", "--quick")


def test_the_comparison_of_releases():
    printed = run("releases.py", "--against", FOLDER.parent, "--quick", "--n-jobs=1")
    assert "| forest | regression | 1 | 1.000 | 1.000 |" in printed
