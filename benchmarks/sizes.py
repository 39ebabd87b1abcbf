"""The size and the speed of compact models, beside the full ones, the plain forest and LightGBM."""

import argparse
import os
import pickle
from unittest.mock import patch

import numpy as np
from common import print_machine, print_table
from lightgbm import LGBMClassifier, LGBMRegressor
from protocol import least_time
from sklearn.base import is_classifier
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_bmm import (
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMRandomForest,
    compact,
    warm_up,
)


def cases(n_rows, n_trees):
    X, signal = make_friedman1(n_rows, random_state=0)
    noise = np.random.default_rng(0).normal(size=n_rows)
    options = {"n_estimators": n_trees, "random_state": 0}
    yield "Noisy, much pooled", BMMBoostedForest(**options), X, signal + 8 * noise
    rounded = np.round(X, 2)
    yield (
        "The same, features of 100 values",
        BMMBoostedForest(**options),
        rounded,
        signal + 8 * noise,
    )
    yield "Two forests", BMMBoostedForest(**options), X, signal + noise
    yield "Nothing pooled", BMMRandomForest(alpha=1, oob_score=True, **options), X, signal + noise
    yield "Two classes", BMMBoostedForestClassifier(**options), X, signal + 3 * noise > 14


def ratio(function, small, full):
    return f"{least_time(function, small) / least_time(function, full):.2f}"


def on_case(name, model, X, y):
    small = compact(model.fit(X, y))
    peers = RandomForestRegressor, LGBMRegressor
    forest, booster = (RandomForestClassifier, LGBMClassifier) if is_classifier(model) else peers
    models = forest(model.n_estimators).fit(X, y), booster(verbose=-1).fit(X, y), model, small
    pickles = [pickle.dumps(each) for each in models]
    sizes = [f"{len(stored) / 2**20:.1f}" for stored in pickles]
    new = np.random.default_rng(1).random(X.shape)
    times = [
        ratio(pickle.loads, pickles[3], pickles[2]),
        ratio(lambda stored: pickle.loads(stored).predict(new[:1]), pickles[3], pickles[2]),
        ratio(lambda each: each.predict(new), small, model),
    ]
    with patch.dict(os.environ, SKLEARN_BMM_DISABLE_NUMBA="1"):
        times.append(ratio(lambda each: each.predict(new), small, model))
    return name, *sizes, f"1/{len(pickles[2]) / len(pickles[3]):.0f}", *times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few rows: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    warm_up()
    header = ["Case", "Plain forest", "LightGBM", "Full", "Compact", "Share", "Load"]
    header += ["Load and predict a row", "Predict", "Without numba"]
    rows = (on_case(*case) for case in (cases(200, 40) if arguments.quick else cases(8000, 100)))
    print_table("Pickles in MiB, and a compact model's time over the full one's", header, rows)


if __name__ == "__main__":
    main()
