"""Raw frames with text, ids and dates: our estimators, the plain one-hot forest and CatBoost."""

import argparse
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from frame_tasks import MOST_DUMMIES, listed_tasks, split, with_filled_text
from joblib import Memory
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.preprocessing import OneHotEncoder

import sklearn_bmm

PLAIN, CATBOOST, OURS, STACK = "plain forest", "CatBoost", "ours", "the stack"
REGRESSION = "regression"


def brier(y, probabilities, classes):
    return np.square(probabilities - (y[:, None] == classes)).sum(axis=1).mean()


def figures(model, X, y):
    """Score a fitted model on test rows. The "loss" is the MSE, or the Brier score."""
    if not hasattr(model, "predict_proba"):
        return {"loss": np.mean(np.square(model.predict(X) - y))}
    classes = np.union1d(model.classes_, y)
    probabilities = np.zeros((len(y), len(classes)))
    probabilities[:, np.searchsorted(classes, model.classes_)] = model.predict_proba(X)
    tested = np.flatnonzero(np.isin(classes, y))
    return {
        "loss": brier(y, probabilities, classes),
        "log loss": log_loss(y, probabilities, labels=classes),
        "AUC": np.mean([roc_auc_score(y == classes[k], probabilities[:, k]) for k in tested]),
        "accuracy": np.mean(classes[probabilities.argmax(axis=1)] == y),
    }


def plain_forest(task, kind, n_trees):
    start = perf_counter()
    X, text = with_filled_text(task.X)
    dummies = OneHotEncoder(
        handle_unknown="infrequent_if_exist", max_categories=MOST_DUMMIES, sparse_output=False
    )
    encoder = make_column_transformer((dummies, text), remainder="passthrough")
    forest = RandomForestRegressor if kind == REGRESSION else RandomForestClassifier
    model = forest(n_trees, random_state=0).fit(encoder.fit_transform(X), task.y)
    seconds = perf_counter() - start
    X_test = encoder.transform(with_filled_text(task.X_test)[0])
    return figures(model, X_test, task.y_test) | {"seconds": seconds}


def catboost(task, kind, n_trees):
    from catboost import CatBoostClassifier, CatBoostRegressor

    start = perf_counter()
    X, text = with_filled_text(task.X)
    booster = CatBoostRegressor if kind == REGRESSION else CatBoostClassifier
    options = {} if n_trees == 100 else {"iterations": n_trees}  # its defaults, unless --quick
    model = booster(
        cat_features=text, thread_count=1, verbose=0, allow_writing_files=False, **options
    ).fit(X, task.y)
    seconds = perf_counter() - start
    return figures(model, with_filled_text(task.X_test)[0], task.y_test) | {"seconds": seconds}


def ours(task, kind, n_trees):
    name = "BMMBoostedForest" if kind == REGRESSION else "BMMBoostedForestClassifier"
    return fitted_figures(getattr(sklearn_bmm, name)(n_trees, random_state=0), task, kind)


def stack(task, kind, n_trees):
    name = "BMMStackingRegressor" if kind == REGRESSION else "BMMStackingClassifier"
    return fitted_figures(getattr(sklearn_bmm, name)(random_state=0), task, kind)


def fitted_figures(model, task, kind):
    start = perf_counter()
    model.fit(task.X, task.y)
    found = {"seconds": perf_counter() - start} | figures(model, task.X_test, task.y_test)
    if kind == REGRESSION:
        low, high = model.predict_interval(task.X_test).T
        return found | {"coverage": np.mean((low <= task.y_test) & (task.y_test <= high))}
    known = np.isfinite(model.oob_decision_function_[:, 0])
    held_out = brier(task.y[known], model.oob_decision_function_[known], model.classes_)
    return found | {"held-out over test": held_out / found["loss"]}


def beside_the_forest(method, entry, kind, most_rows, n_trees):
    """Run a method and then the plain forest, so that their times can be compared."""
    return on_task(method, entry["table"], split(entry, kind, most_rows), kind, n_trees)


def on_task(method, name, task, kind, n_trees):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {CATBOOST: catboost, OURS: ours, STACK: stack}[method](task, kind, n_trees)
        plain = plain_forest(task, kind, n_trees)
    found |= {f"plain {key}": value for key, value in plain.items()}
    return {"table": name, "rows": len(task.y), "method": method, **found}


def report(records, kind, title):
    records = records[records["plain loss"] > 0]  # no share of an exact forest's loss is defined
    records = records.assign(
        gain=100 * (1 - records["loss"] / records["plain loss"]),
        time=records["seconds"] / records["plain seconds"],
    )
    by_method = {method: own.set_index("table") for method, own in records.groupby("method")}
    own, peer = by_method[OURS], by_method[CATBOOST]
    check = "coverage" if kind == REGRESSION else "held-out over test"
    rows = [
        [
            name,
            row.rows,
            f"{row.gain:+.1f}",
            f"{peer.gain[name]:+.1f}",
            f"{row[check]:.2f}",
            f"{row.time:.1f}",
        ]
        for name, row in own.iterrows()
    ]
    header = ["Table", "Rows", "Ours", CATBOOST, check.capitalize(), "Fit time"]
    print_table(f"{title}: loss below the plain forest's, %", header, rows)

    others = [] if kind == REGRESSION else ["log loss", "AUC", "accuracy"]
    rows = [[PLAIN, "", "", "", "", "1.0", *(f"{own[f'plain {n}'].mean():.3f}" for n in others)]]
    for method, of_method in by_method.items():
        gains = [f"{of_method.gain.agg(name):+.1f}" for name in ("mean", "median", "min")]
        wins = f"{np.sum(of_method.loss < peer.loss)} of {len(own)}" * (method != CATBOOST)
        means = [f"{of_method[name].mean():.3f}" for name in others]
        rows.append([method, *gains, wins, f"{of_method.time.median():.1f}", *means])
    header = ["Method", "Mean", "Median", "Worst", "Beats CatBoost", "Fit time: median", *others]
    print_table(title, header, rows)
    if STACK in by_method:
        ratios = by_method[STACK].loss / own.loss
        rows = [
            [name, f"{ratio:.3f}", f"{by_method[STACK][check][name]:.2f}"]
            for name, ratio in ratios.items()
        ]
        title = f"The stack's loss over the boosted estimator's, {ratios.mean():.3f} on average"
        print_table(title, ["Table", "Loss", check.capitalize()], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="?", help="a JSON file of other tasks than frame_list.py's")
    parser.add_argument("--rows", type=int, nargs="+", default=(3000, 30_000))
    parser.add_argument("--kinds", nargs="+", default=(REGRESSION, "classification"))
    parser.add_argument("--stack", action="store_true", help="fit the stacks too")
    parser.add_argument("--out", default="results", help="folder in which CatBoost's figures stay")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trees: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    n_trees = 12 if arguments.quick else 100
    remembered = Memory(Path(arguments.out) / "frames", verbose=0).cache(beside_the_forest)
    listed = listed_tasks(arguments.tasks)
    for most_rows in arguments.rows:
        for kind in arguments.kinds:
            entries = listed[kind]
            if most_rows > min(arguments.rows):  # only the tables that have half as many
                entries = [e for e in entries if 2 * len(split(e, kind, most_rows).y) >= most_rows]
            title = f"{kind.capitalize()}, up to {most_rows:,} rows"
            records = []
            for method in (CATBOOST, OURS, *[STACK] * arguments.stack):
                function = remembered if method == CATBOOST else beside_the_forest
                tasks = [(method, entry, kind, most_rows, n_trees) for entry in entries]
                records += run_all(function, tasks, method, arguments.n_jobs)
            if records:
                report(pd.DataFrame(records), kind, title)


if __name__ == "__main__":
    main()
