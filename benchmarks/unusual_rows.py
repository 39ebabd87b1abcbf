"""Intervals and probabilities for rows with a cell whose like training never saw."""

import argparse
import warnings
from pathlib import Path

import frame_tasks
import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from mapie.regression import SplitConformalRegressor
from protocol import load_panel
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import sklearn_bmm

MOST_ROWS, MOST_TEST_ROWS = 1500, 300
CHANGES = {
    "missing": lambda x: x * np.nan,
    "-9999": lambda x: x * 0 - 9999,
    "times 1000": lambda x: x * 1000,
}
OURS = {
    "forest": ("BMMRandomForest", "BMMRandomForestClassifier"),
    "boosted": ("BMMBoostedForest", "BMMBoostedForestClassifier"),
    "stack": ("BMMStackingRegressor", "BMMStackingClassifier"),
}
PEERS = "quantile-forest", "split conformal"


def fitted(method, X, y):
    """Return a function of new rows, which gives 90% intervals or class probabilities."""
    if method == "quantile-forest":
        model = RandomForestQuantileRegressor(random_state=0).fit(X, y)
        return lambda rows: model.predict(rows, [0.05, 0.95])
    if method == "split conformal":
        n = max(21, len(y) // 4)
        forest = make_pipeline(SimpleImputer(), RandomForestRegressor(random_state=0))
        model = SplitConformalRegressor(forest, confidence_level=0.9, prefit=False)
        unit = np.abs(y).max()  # MAPIE checks its scores to an absolute tolerance
        model.fit(X[n:], y[n:] / unit).conformalize(X[:n], y[:n] / unit)
        return lambda rows: unit * model.predict_interval(rows)[1][..., 0]
    has_classes = y.dtype.kind != "f"
    model = getattr(sklearn_bmm, OURS[method][has_classes])(random_state=0).fit(X, y)
    return model.predict_proba if has_classes else model.predict_interval


def figures(ask, X, y, classes):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = ask(X)
    warned = {"warned": any("of these rows have" in str(own.message) for own in said)}
    if classes is not None:
        own = (found * (y[:, None] == classes)).sum(axis=1)
        return warned | {"score": -np.log(np.maximum(own, 1e-4)).mean()}
    low, high = found.T
    misses = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    return warned | {"coverage": np.mean(misses == 0), "score": np.mean(high - low + 20 * misses)}


def by_importance(X, y):
    """Order the columns by a plain forest, with text as the mean target of its level."""
    targets = y if y.dtype.kind == "f" else pd.get_dummies(y).to_numpy(float)
    first = pd.Series(targets.reshape(len(y), -1)[:, 0], X.index)
    numbers = pd.DataFrame(
        {
            name: cells
            if cells.dtype.kind in "biuf"
            else first.groupby(cells.astype(str)).transform("mean")
            for name, cells in X.items()
        }
    )
    forest = RandomForestRegressor(20, min_samples_leaf=5, random_state=0).fit(numbers, targets)
    return list(X.columns[np.argsort(-forest.feature_importances_)])


def cases(task, order, is_frame):
    """Yield each case's name, its test rows and the columns that a refit goes without."""
    X = task.X_test
    if is_frame:
        if texts := [name for name in order if frame_tasks.is_text(X[name])]:
            yield (
                "new category",
                X.assign(**{texts[0]: "new " + X[texts[0]].astype(str)}),
                texts[:1],
            )
        return
    for name, change in CHANGES.items():
        for count in (1, 2) if name != "times 1000" else (1,):
            if count < X.shape[1]:
                changed = X.assign(**{column: change(X[column]) for column in order[:count]})
                yield f"{count} {name}", changed, order[:count]


def on_task(method, panel, name, task):
    warnings.simplefilter("ignore")
    task = task._replace(X_test=task.X_test[:MOST_TEST_ROWS], y_test=task.y_test[:MOST_TEST_ROWS])
    classes = None if task.y.dtype.kind == "f" else np.unique(task.y)
    order = by_importance(task.X, task.y)
    ask = fitted(method, task.X, task.y)
    found = {"ordinary": figures(ask, task.X_test, task.y_test, classes)}
    refitted = {}
    for case, X, lost in cases(task, order, panel.startswith("frames")):
        found[case] = figures(ask, X, task.y_test, classes)
        if method in OURS and len(lost) < X.shape[1]:
            if len(lost) not in refitted:
                refit = fitted(method, task.X.drop(columns=lost), task.y)
                refitted[len(lost)] = figures(refit, X.drop(columns=lost), task.y_test, classes)
            found[case]["refitted"] = refitted[len(lost)]["score"]
    if panel == "regression":  # learn from the rows below the column's 80th percentile
        column = order[0]
        end = task.X[column].quantile(0.8, interpolation="lower")
        is_seen, is_beyond = task.X[column] <= end, task.X_test[column] > end
        if is_beyond.sum() >= 10:
            ask = fitted(method, task.X[is_seen], task.y[is_seen])
            found["beyond the range"] = figures(
                ask, task.X_test[is_beyond], task.y_test[is_beyond], None
            )
    return [
        {"method": method, "panel": panel, "set": name, "case": case, **own}
        for case, own in found.items()
    ]


def tasks_of(folder):
    for panel, sets in {
        "regression": load_panel(folder) | load_panel(folder, apart="amounts"),
        "classes": load_panel(folder, classes=True),
    }.items():
        for name, (X, y) in sets.items():
            X = pd.DataFrame(np.asarray(X, dtype=float)).add_prefix("x")
            y = y.astype(str if panel == "classes" else float)
            yield panel, name, frame_tasks.shuffled(X, y, MOST_ROWS, np.random.default_rng(0))
    for kind, entries in (
        frame_tasks.listed_tasks(Path(folder) / "frames.json") if folder else {}
    ).items():
        for entry in entries:
            yield (
                f"frames, {kind}",
                f"{entry['table']} {entry['target']}",
                frame_tasks.split(entry, kind, MOST_ROWS, 0),
            )


def report(records):
    records["ratio"] = records["score"] / records.get("refitted", np.nan)
    rows = []
    for labels, own in records.groupby(["panel", "case", "method"]):
        coverage, ratio = own["coverage"], own["ratio"]
        numbers = (
            coverage.mean(),
            coverage.median(),
            coverage.min(),
            np.exp(np.log(ratio).mean()),
            ratio.max(),
            own["warned"].mean(),
        )
        rows.append([*labels, len(own), *(f"{number:.2f}" for number in numbers)])
    header = (
        "Panel",
        "Case",
        "Method",
        "Sets",
        "Coverage",
        "median",
        "lowest",
        "Score over a refit's",
        "worst",
        "Warned",
    )
    print_table("Unusual rows; for classes the score is the log loss", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="folder of CSV files (default: bundled data)")
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument("--panels", nargs="+", help="the panels to run (default: all)")
    parser.add_argument("--every", type=int, default=1, help="take every n-th set")
    parser.add_argument("--out", help="a CSV file for each set's figures")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="one task: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    tasks = [
        (method, panel, name, task)
        for panel, name, task in list(tasks_of(arguments.data))[:: arguments.every]
        for method in arguments.methods
        if panel in (arguments.panels or [panel])
        and (method in OURS or panel == "regression")
        and (method != "forest" or not panel.startswith("frames"))
    ]
    results = run_all(on_task, tasks[: 1 if arguments.quick else None], "sets", arguments.n_jobs)
    records = pd.DataFrame([record for own in results for record in own])
    if arguments.out:
        records.to_csv(arguments.out, index=False)
    report(records)


if __name__ == "__main__":
    main()
