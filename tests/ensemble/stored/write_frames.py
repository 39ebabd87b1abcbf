"""Store models of raw frames, full and compact. Run it on the oldest and the newest versions.

The columns are those that a later release might read in another way.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import sklearn_bmm as sb
from sklearn_bmm.inspection import oob_permutation_importance

rng = np.random.default_rng(0)
shop, first, last, day, price = rng.integers(0, [[5], [9], [9], [40], [30]], (5, 240))
dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, unit="D")
columns = {
    "shop": [f"Shop {i}" if i else None for i in shop],
    "first": [f"first {i}" for i in first],
    "last": [f"last {i}" for i in last],
    "day": dates.strftime("%d/%m/%Y").tolist(),
    "price": [f"${i},000" for i in price],
    "size": [f"{i}.5" if i else "?" for i in price],
    "note": [f"a {'good' if i % 2 else 'poor'} long note, number {i}" for i in range(240)],
    "x": rng.normal(size=240).tolist(),
}
X = pd.DataFrame(columns)
y = 3 * rng.normal(size=(9, 9))[first, last] + shop + price / 9 + day % 7 + X["x"].to_numpy()
y += 9 * (np.arange(240) % 2)
rows = {name: cells[:12] for name, cells in columns.items()}
respelled = rows | {"shop": [" shop 1"] * 12, "day": ["01/06/2030"] * 12}

warnings.simplefilter("ignore")
options = {"n_estimators": 10, "random_state": 0}
forest = sb.BMMRandomForest(max_depth=4, alpha="auto", n_draws=20, **options)
is_high, parts = y > np.quantile(y, 0.7), ["boosting", "kernel", "net"]
models = {
    "predict": [
        sb.BMMBoostedForest(**options).fit(X, y),
        sb.BMMBoostedForest(**options, cv=TimeSeriesSplit(2)).fit(X, y),
        make_pipeline(sb.TableEncoder(random_state=0), forest).fit(X, y),
        sb.BMMBoostedForest(**options, monotonic_cst={"price": 1}).fit(X, y),
        sb.BMMBoostedForest(**options, oob_loss="poisson").fit(X, y.clip(0), price + 1),
        sb.BMMStackingRegressor(parts, cv=2, random_state=0).fit(X, y),
    ],
    "predict_proba": [
        sb.BMMBoostedForestClassifier(**options).fit(X, is_high),
        sb.BMMBoostedForestClassifier(**options, monotonic_cst={"x": 1}).fit(X, is_high),
        sb.BMMBoostedForestClassifier(**options, class_weight="balanced").fit(X, is_high),
    ],
}
models["predict_proba"] += [
    sb.BMMStackingClassifier([part], cv=2, random_state=0).fit(X, is_high) for part in parts
]
models["predict_interval"] = [models["predict"][1], *models["predict"][3:]]
assert models["predict"][0].encoder_.column_kinds_["note"] == "text"
answers = [
    (model, method, {}, asked, getattr(model, method)(pd.DataFrame(asked)).tolist())
    for method, fitted in models.items()
    for model in fitted
    for asked in (rows, respelled)
]
explained = models["predict"][0], models["predict"][2]
importances = [
    (model, oob_permutation_importance(model, X, y, random_state=0).importances_mean.tolist())
    for model in explained
]

name = f"frames-{explained[0].format_version_}-sklearn-{sklearn.__version__}.pkl.gz"
small = {id(model): sb.compact(model) for model, *_ in answers if hasattr(model, "forest_")}
compacted = [(small[id(model)], *rest) for model, *rest in answers if id(model) in small]
for prefix, value in (("", (answers, columns, y.tolist(), importances)), ("compact-", compacted)):
    with Path(__file__).with_name(prefix + name).open("xb") as file:
        file.write(gzip.compress(pickle.dumps(value, protocol=5), mtime=0))
