"""Store fitted models in the current format. Run it on the oldest and the newest versions."""

import gzip
import pickle
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMEnsembleClassifier,
    BMMEnsembleRegressor,
    BMMInlierRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    bmm_refit,
    compact,
)

X, y = make_friedman1(60, n_features=5, noise=1.0, random_state=0)
models = [
    BMMRandomForest(25, max_depth=2, alpha="oob", oob_score=True, n_draws=20),
    BMMRandomForest(5, max_depth=2, alpha=0.1, n_draws=20),
    BMMBaggingRegressor(Ridge(), 4, max_features=3, alpha=1, method="approx"),
    BMMEnsembleRegressor(ExtraTreesRegressor(4, max_depth=2), method="exact"),
    BMMRandomForest(25, max_depth=2, alpha="auto", n_draws=20),
    BMMRandomForest(5, alpha=1, max_depth=3, pool_size=12, pool_statistic="median", n_draws=20),
    BMMRandomForest(15, max_depth=3, alpha="auto", trend=True, n_draws=20),
    BMMEnsembleRegressor(
        ExtraTreesRegressor(6, max_depth=3), trend=True, pool_statistic="median", n_draws=20
    ),
]
for model in models:
    model.set_params(random_state=0).fit(X, y)
search = GridSearchCV(models[1], {"alpha": [0.1, 1]}, cv=3, refit=bmm_refit()).fit(X, y)

name = f"format-{models[0].format_version_}-sklearn-{sklearn.__version__}.pkl.gz"
classifiers = [
    BMMRandomForestClassifier(25, max_depth=2, n_draws=20),
    BMMBaggingClassifier(n_estimators=4, alpha=0.1, pool_size=5, n_draws=20),
    BMMEnsembleClassifier(ExtraTreesClassifier(4, max_depth=2), n_draws=20),
]
calls = [
    (model, "predict_interval", model.predict_interval(X))
    for model in (models[0], models[4], *models[6:])
]
for model in classifiers:
    model.set_params(random_state=0).fit(X, (y // 8).astype(int).astype(str))
    calls.append((model, "predict_proba", model.predict_proba(X)))
rare = X[:, 4] > 0.85
awkward = np.c_[y * (X[:, 2] > 0.6), y + 100 * rare, 20 * X[:, 0] + 9 * X[:, 1] + X[::-1, 2] ** 4]
for model in (
    BMMRandomForest(
        20, max_depth=4, alpha=1, pool_size=30, keep_distinct=True, oob_score=True, n_draws=20
    ),
    BMMBaggingRegressor(
        n_estimators=12, max_features=4, alpha=1, trend=True, pool_size=6, n_draws=20
    ),
):
    model.set_params(random_state=0).fit(X, awkward)
    calls += [(model, name, getattr(model, name)(X)) for name in ("predict", "predict_interval")]
amounts = np.exp(4 * X[:, 0] + 2 * X[:, 1] + X[::-1, 2] / 9)
forest = BMMRandomForest(20, max_depth=4, alpha="auto", trend="auto", n_draws=20, random_state=0)
inliers = BMMInlierRegressor(forest, codes=[-999], random_state=0).fit(
    X, np.where(X[:, 3] > 0.95, -999, amounts)
)
assert inliers.estimator_.trend_["form"] == "proportional"
assert list(forest.fit(X, np.c_[amounts, y - 14]).trend_["form"]) == ["proportional", "additive"]
for model in (inliers, forest):
    calls += [(model, name, getattr(model, name)(X)) for name in ("predict", "predict_interval")]
balanced = {"pool_size": 8, "pool_statistic": "balanced_mean", "n_draws": 20, "random_state": 0}
classifier = BMMRandomForestClassifier(6, max_depth=4, alpha=1.0, **balanced).fit(X, y > 14)
calls.append((classifier, "predict_proba", classifier.predict_proba(X)))
forest = BMMRandomForest(15, max_depth=4, alpha=1, trend=True, keep_distinct=True, **balanced).fit(
    X, y
)
many = np.random.default_rng(0).uniform(-1, 1, (400, 5))
boosted = BMMBoostedForest(12, random_state=0).fit(many, many[:, 0] * many[:, 1])
assert boosted.correction_ is not None
for model in (forest, boosted):
    calls += [(model, name, getattr(model, name)(X)) for name in ("predict", "predict_interval")]

rng = np.random.default_rng(0)
shop, clerk, day = rng.integers(0, [[4], [30], [60]], (3, 400))
a, b = rng.uniform(-1, 1, (2, 400))
columns = {
    "shop": [f"shop {i}" if i else None for i in shop],
    "clerk": clerk.tolist(),
    "day": [datetime(2024, 1, 1) + timedelta(days=i) for i in day.tolist()],
    "a": a.tolist(),
    "b": b.tolist(),
}
sold = np.round(20 * a * b + 3 * np.sin(clerk) + shop + 4 * (day % 7 == 5)).clip(0)
options = {"categorical_features": ["clerk"], "random_state": 0}
raw = BMMBoostedForest(12, **options).fit(pd.DataFrame(columns), sold)
of_classes = BMMBoostedForestClassifier(12, **options)
of_classes.fit(pd.DataFrame(columns), np.array(["none", "few", "many"])[np.digitize(sold, [1, 7])])
assert raw.correction_ is not None
assert any(forest.trained_on is not None for forest in of_classes.model_.forests())
columns = {name: cells[:20] for name, cells in columns.items()}
unseen = columns | {"clerk": list(range(20, 40))}
questions = [
    (raw, "predict", {}, unseen),
    (raw, "predict", {"return_std": True}, columns),
    (raw, "predict_interval", {}, columns),
    (raw, "predict_cdf", {"values": [0, 3]}, columns),
    (of_classes, "predict_proba", {}, unseen),
]
questions += [(model, method, {}, X.tolist()) for model, method, _ in calls]


def answered(model, method, arguments, rows):
    """Keep the rows and the answer as built-in values, which any NumPy and pandas can load."""
    table = pd.DataFrame(rows) if isinstance(rows, dict) else rows
    answer = np.array(getattr(model, method)(table, **arguments)).tolist()
    return model, method, arguments, rows, answer


def store(name, value):
    with Path(__file__).with_name(name).open("xb") as file:
        file.write(gzip.compress(pickle.dumps(value, protocol=5), mtime=0))


answers = [answered(*question) for question in questions]
store(name, (X, [(model, model.predict(X)) for model in [*models, search]], calls, answers[:5]))
compacted = {id(model): compact(model) for model, *_ in answers}
store(f"compact-{name}", [(compacted[id(model)], *rest) for model, *rest in answers])
