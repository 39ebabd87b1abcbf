"""Search for harm: put each data set into ordinary awkward situations, and compare our
forest, BMMBoostedForest around it and the stack with the plain forest of the same trees."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import print_table, run_all
from protocol import quintiles_of
from sklearn.model_selection import TimeSeriesSplit

from sklearn_bmm import BMMBoostedForest, BMMRandomForest, BMMStackingRegressor

FOREST = "BMMRandomForest"
TRAINING_ROWS, TEST_ROWS = 400, 500


class Trial:
    """Shuffled rows, the first ``n`` for training. A situation changes them, and calls ``run``."""

    def __init__(self, X, y, seed, n_trees, has_stack=False):
        self.has_stack = has_stack
        self.rng, self.options = np.random.default_rng(seed), {"random_state": seed}
        rows = self.rng.permutation(len(y))[: TRAINING_ROWS + TEST_ROWS]
        self.X, self.y, self.n_trees = X[rows], y[rows], n_trees
        self.n = min(TRAINING_ROWS, int(0.75 * len(y)))

    def fit(self, weights=None, **params):
        rows = self.X[: self.n], self.y[: self.n], weights
        models = {
            kind.__name__: kind(self.n_trees, **self.options, **params).fit(*rows)
            for kind in (BMMRandomForest, BMMBoostedForest)
        }
        if self.has_stack:
            models["The stack"] = BMMStackingRegressor(**self.options, **params).fit(*rows)
        return models

    def scores(self, models, X, loss=np.square):
        """Give sums over the test rows, for each method and output."""
        y = self.y[self.n :].reshape(len(X), -1)
        plain = models[FOREST].ensemble_.predict(X).reshape(y.shape)
        for method, model in models.items():
            ours = model.predict(X).reshape(y.shape)
            bounds = model.predict_interval(X).reshape(*y.shape, 2)
            covered = ((bounds[..., 0] <= y) & (y <= bounds[..., 1])).mean(axis=0)
            for k in range(y.shape[1]):
                record = {"method": method, "part": k, "covered": covered[k]}
                for name, predicted in (("ours", ours), ("plain", plain)):
                    sums = np.bincount(
                        quintiles_of(plain[:, k]), loss(predicted[:, k] - y[:, k]), 5
                    )
                    record |= {f"{name} {quintile}": total for quintile, total in enumerate(sums)}
                yield record

    def run(self, weights=None, **params):
        return self.scores(self.fit(weights, **params), self.X[self.n :])

    def some_training_cells(self, share):
        return (self.rng.random(self.X.shape) < share) & (np.arange(len(self.X)) < self.n)[:, None]


def at_predict(trial):
    """One fit serves them all. A broken column is judged by the MAE, and at its worst."""
    models, X = trial.fit(), trial.X[trial.n :]
    holes = np.where(trial.rng.random(X.shape) < 0.2, np.nan, X)
    yield "20% of new cells are NaN", trial.scores(models, holes)
    columns = np.argsort(-models[FOREST].feature_importances_)[:12]
    for value in (np.nan, -999, 9999):
        for rank, column in enumerate(columns):
            broken = np.where(np.arange(X.shape[1]) == column, value, X)
            records = [record | {"part": rank} for record in trial.scores(models, broken, np.abs)]
            yield f"A new column of {value} (MAE)".replace("nan", "NaN"), records


def few_rows(trial):
    trial.n = min(trial.n, 30)
    yield "30 training rows", trial.run()


def wide(trial):
    trial.n, noise = min(trial.n, 40), trial.rng.normal(size=(len(trial.y), 60))
    trial.X = np.c_[trial.X, noise]
    yield "40 rows, and 60 columns of noise", trial.run()


def codes(trial, share):
    trial.X = np.where(trial.some_training_cells(share), -999, trial.X)
    yield f"-999 in {share:.1%} of the training cells", trial.run()


def slipped_units(trial):
    trial.X = np.where(trial.some_training_cells(0.005), 1000 * trial.X, trial.X)
    yield "0.5% of the training cells times 1,000", trial.run()


def twin_columns(trial):
    X = trial.X
    trial.X = np.c_[X, X + 0.01 * X.std(axis=0) * trial.rng.normal(size=X.shape)]
    yield "Each column has a near copy", trial.run()


def other_units(trial):
    noisy = trial.y + 2 * trial.y.std() * trial.rng.normal(size=len(trial.y))
    trial.y = np.c_[1000 * noisy, trial.y]
    yield "A noisy second output, 1,000 times as large", trial.run()


def zero_weights(trial):
    kept = max(25, int(0.3 * trial.n))
    yield "70% of the weights are zero", trial.run(1.0 * (np.arange(trial.n) < kept))


def uneven_weights(trial):
    yield "Lognormal weights", trial.run(trial.rng.lognormal(size=trial.n))


def mostly_zeros(trial):
    trial.y = np.maximum(trial.y - np.quantile(trial.y, 0.7), 0)
    yield "70% of the targets are zero", trial.run()


def rising(trial):
    n = trial.n + max(10, trial.n // 10)
    time, y = np.arange(n), trial.y[:n]
    trial.X, trial.y = np.c_[trial.X[:n], time], y + 6 * y.std() * time / n
    yield "A rising series, with cv=TimeSeriesSplit(3)", trial.run(cv=TimeSeriesSplit(3))


def shifted(trial):
    """The test rows are those with the highest values of the feature closest to the target."""
    X, y = trial.X, trial.y
    closeness = np.abs((y - y.mean()) @ (X - X.mean(axis=0))) / (X.std(axis=0) + 1e-300)
    order = np.argsort(X[:, np.argmax(closeness)], kind="stable")
    trial.X, trial.y, trial.n = X[order], y[order], int(0.8 * len(y))
    yield "New rows lie beyond a feature's range", trial.run()


SITUATIONS = (
    at_predict,
    few_rows,
    wide,
    partial(codes, share=0.002),
    partial(codes, share=0.05),
    slipped_units,
    twin_columns,
    other_units,
    zero_weights,
    uneven_weights,
    mostly_zeros,
    rising,
    shifted,
)


def on_seed(name, X, y, seed, n_trees, has_stack):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (held-out rows|left out the part|fit saw|total)")
        return [
            {"situation": label, "set": name, **record}
            for situation in SITUATIONS
            for label, records in situation(Trial(X, y, seed, n_trees, has_stack))
            for record in records
        ]


def extreme(values, find):
    return f"{values[find(values)]:.2f}, {find(values)}"


def search(sets, seeds, n_trees, n_jobs, has_stack):
    tasks = [
        (name, *data, seed, n_trees, has_stack) for name, data in sets.items() for seed in seeds
    ]
    records = pd.DataFrame([r for own in run_all(on_seed, tasks, "search", n_jobs) for r in own])
    for method, of_method in records.groupby("method", sort=False):
        report(method, of_method.drop(columns="method"))


def report(method, records):
    rows = []
    for label, own in records.groupby("situation", sort=False):
        means = own.drop(columns="situation").groupby(["set", "part"]).mean()
        ours, plain = (means.filter(like=name).to_numpy() for name in ("ours", "plain"))
        # A quintile that the forest gets all but right has no ratio to speak of.
        floor = 1e-4 * plain.mean(axis=1, keepdims=True) + 1e-300
        means["ratio"] = ours.sum(axis=1) / (plain.sum(axis=1) + 1e-300)
        means["quintile"] = (ours / np.maximum(plain, floor)).max(axis=1)
        worst, lowest = means.groupby("set").max(), means.groupby("set")["covered"].min()
        rows.append(
            [
                label,
                f"{worst['ratio'].median():.2f}",
                extreme(worst["ratio"], pd.Series.idxmax),
                extreme(worst["quintile"], pd.Series.idxmax),
                f"{lowest.median():.2f}",
                extreme(lowest, pd.Series.idxmin),
            ]
        )
    header = "Situation", "Error: median set", "worst set", "worst quintile", "Coverage: median set"
    print_table(f"{method}, over the plain forest's error, and at 90%", [*header, "lowest"], rows)
