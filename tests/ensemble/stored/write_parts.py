"""Store stacks, a forecast and rescaled totals. Run it on the oldest and the newest versions."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import sklearn_bmm as sb

rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (110, 3))
y = np.sin(3 * X[:, 0]) + 2 * X[:, 1] * X[:, 2] + 2 * (X[:, 0] > 0.5) + 0.1 * rng.normal(size=110)
labels = np.array(["low", "middle", "high"])[np.digitize(y, [-0.4, 0.6])]
exposure = rng.uniform(0.05, 1, 110)
rates = rng.poisson(2 * exposure * np.exp(X[:, 0])) / exposure
columns = {"shop": [f"shop {i % 4}" for i in range(110)], "a": X[:, 0].tolist()}
frame = pd.DataFrame(columns)
numbers_only = make_column_transformer(("passthrough", ["a"]))

warnings.simplefilter("ignore")
options = {"n_estimators": 12, "random_state": 0}
stacks = (sb.BMMStackingRegressor(cv=2, random_state=seed).fit(X, y) for seed in range(20))
of_numbers = [
    next(stack for stack in stacks if 0 < stack.leaderboard_["weight"][0] < 1),  # of the forest
    sb.BMMStackingRegressor(["kernel", ("ridge", Ridge())], cv=TimeSeriesSplit(2)).fit(X, y),
    sb.BMMStackingClassifier(["forest", ("glm", LogisticRegression())], cv=2).fit(X, labels),
    sb.BMMRandomForest(alpha="auto", n_draws=20, **options).fit(X, rates, exposure),
    sb.BMMBoostedForest(**options).fit(X, rates, exposure),
    sb.BMMBoostedForest(**options).fit(X, np.c_[X[:, 1] * X[:, 2], rates]),
    sb.BMMBoostedForest(**options, cv=TimeSeriesSplit(2)).fit(X, y),
    sb.BMMBoostedForest(**options, monotonic_cst=[1, 0, 0]).fit(X, y),
    sb.BMMStackingRegressor(["boosting"], cv=2, random_state=0).fit(X, y),  # with crosses
]
of_frames = [
    sb.BMMStackingRegressor(["boosting", ("own", make_pipeline(numbers_only, Ridge()))], cv=2),
]
asked = [(model, (1.1 * X[:8]).tolist()) for model in of_numbers]
asked += [(model.fit(frame, y), frame[:8].to_dict("list")) for model in of_frames]
weeks = pd.date_range("2020", periods=59, freq="W").repeat(2).strftime("%y-%m-%d").tolist()
cells = {"week": weeks, "shop": ["a", "B"] * 59, "mass": ["950 g", "1.2 kg", "2 kg"] * 39 + [None]}
growing = np.exp(np.arange(110) / 60) * np.tile([1, 3], 55) + 0.1 * X[:, 0]
forecaster = sb.BMMBoostedForest(**options).fit(pd.DataFrame(cells)[:110], growing)
asked.append((forecaster, pd.DataFrame(cells)[110:].to_dict("list")))
asked.append((of_numbers[0], [[9999, 0, 0], [0, -500.0, 0]]))
questions = [("predict", {"return_std": True}), ("predict_interval", {})]
questions.append(("predict_cdf", {"values": [0, 1]}))

answers = []
for model, rows in asked:
    table = pd.DataFrame(rows) if isinstance(rows, dict) else rows
    for method, arguments in [("predict_proba", {})] if hasattr(model, "classes_") else questions:
        answer = np.array(getattr(model, method)(table, **arguments)).tolist()
        answers.append((model, method, arguments, rows, answer))

name = f"parts-{of_numbers[0].format_version_}-sklearn-{sklearn.__version__}.pkl.gz"
small = {id(model): sb.compact(model) for model in [of_numbers[0], *of_numbers[3:], forecaster]}
compacted = [(small[id(model)], *rest) for model, *rest in answers if id(model) in small]
for prefix, value in (("", answers), ("compact-", compacted)):
    with Path(__file__).with_name(prefix + name).open("xb") as file:
        file.write(gzip.compress(pickle.dumps(value, protocol=5), mtime=0))
