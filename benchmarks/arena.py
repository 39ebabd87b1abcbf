"""Rank the stack among the published methods of TabArena (Erickson and others, 2025).

The folder holds data/<name>.csv.gz; tasks.json, a list with each set's name, target, task, rows,
categorical and half; and published.csv, with the columns dataset, method, metric and value. The
published scores come from other splits, and from bags of eight models, so no comparison is paired.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all, save
from frame_tasks import with_filled_text
from joblib import Memory
from protocol import timed
from sklearn.metrics import log_loss, roc_auc_score, root_mean_squared_error
from sklearn.model_selection import KFold, StratifiedKFold

import sklearn_bmm

STACK, BOOSTED, CATBOOST, MEAN = (
    "stack",
    "boosted",
    "CatBoost, on our splits",
    "stack, mean of folds",
)
PEERS = "CatBoost (default)", "CatBoost (tuned + ensemble)", "AutoGluon 1.3 (4h)"


def read(folder, task):
    X = pd.read_csv(Path(folder) / "data" / f"{task['name']}.csv.gz", low_memory=False)
    y = X.pop(task["target"]).to_numpy()
    return X.astype(dict.fromkeys(task["categorical"], "category")), y


def error_of(model, task, X, y):
    """Return one less the AUC, the log loss or the RMSE."""
    if task["task"] == "regression":
        return root_mean_squared_error(y, model.predict(X))
    if task["task"] == "binary":
        return 1 - roc_auc_score(y == model.classes_[1], model.predict_proba(X)[:, 1])
    return log_loss(y, model.predict_proba(X), labels=model.classes_)


def new_model(method, task, X, seed):
    is_regression = task["task"] == "regression"
    if method == CATBOOST:
        from catboost import CatBoostClassifier, CatBoostRegressor

        X, text = with_filled_text(X)
        kind = CatBoostRegressor if is_regression else CatBoostClassifier
        return kind(cat_features=text, thread_count=1, verbose=0, allow_writing_files=False), X
    names = {
        STACK: ("BMMStackingClassifier", "BMMStackingRegressor"),
        BOOSTED: ("BMMBoostedForestClassifier", "BMMBoostedForest"),
    }
    return getattr(sklearn_bmm, names[method][is_regression])(random_state=seed), X


def take_the_mean_of_folds(part):
    """Do as ``alpha=np.inf`` would, which changes nothing else in a fit."""
    if hasattr(part, "spreads"):
        vars(part)["aggregator"] = replace(part.aggregator, alpha=np.inf, weights=None)
    for own in part.parts():
        take_the_mean_of_folds(own)


def on_fold(folder, task, method, seed, fold):
    """Return records of one of three folds. The stack also gives one for the mean of its folds."""
    sklearn_bmm.warm_up()
    X, y = read(folder, task)
    splitter = KFold if task["task"] == "regression" else StratifiedKFold
    train, test = list(splitter(3, shuffle=True, random_state=seed).split(X, y))[fold]
    model, X = new_model(method, task, X, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = timed(model.fit, X.iloc[train], y[train])[1]
        error, scoring = timed(error_of, model, task, X.iloc[test], y[test])
        record = {"set": task["name"], "method": method, "seed": seed, "seconds": seconds}
        records = [record | {"error": error, "predict": scoring * 10_000 / len(test) / seconds}]
        if method == STACK:
            take_the_mean_of_folds(model.model_)
            records.append(
                record | {"method": MEAN, "error": error_of(model, task, X.iloc[test], y[test])}
            )
    return records


def published_errors(folder):
    """Return a row for each set, and a column for each method that has a score on all of them."""
    table = pd.read_csv(Path(folder) / "published.csv")
    is_auc = table["metric"].str.lower().str.contains("auc")
    table["error"] = table["value"].where(~is_auc, 1 - table["value"])
    return table.pivot(index="dataset", columns="method", values="error").dropna(axis=1)


def ranks_of(errors, published):
    """One plus the number of published methods with a lower error, for each set."""
    return 1 + published.loc[errors.index].lt(errors, axis=0).sum(axis=1)


def report(records, published, title, out):
    first = records[records["seed"] == 0].groupby(["method", "set"]).mean()
    sets = first.loc[first.index[0][0]].index
    rows = []
    for method, own in first.groupby("method"):
        own = own.droplevel(0)
        wins = [
            f"{(own['error'] < published.loc[sets, peer]).sum()} of {len(sets)}" for peer in PEERS
        ]
        rank = ranks_of(own["error"], published).mean()
        rows.append([method, f"{rank:.1f}", *wins, f"{own['seconds'].median():.1f}"])
    ranks = published.loc[sets].rank(axis=1).mean()  # ties, which rounding makes, share their ranks
    rows += [[f"{peer}, published", f"{ranks[peer]:.1f}", "", "", "", ""] for peer in PEERS]
    header = ["Method", "Mean rank", *(f"Beats {peer}" for peer in PEERS), "Median fit, s"]
    print_table(f"{title}: among {published.shape[1]} published methods", header, rows)

    by_set = first["error"].unstack(0)
    cells = [
        [name, *(f"{error:.4g} ({rank})" for error, rank in pairs)]
        for name, *pairs in zip(
            sets,
            *(zip(by_set[m], ranks_of(by_set[m], published), strict=True) for m in by_set),
            strict=True,
        )
    ]
    print_table("Error, and rank", ["Set", *by_set], cells)
    if STACK in by_set:
        ours = first.loc[STACK]
        print(
            f"\nPredicting 10,000 rows over the fit, at the median: {ours['predict'].median():.2f}"
        )
        ratios = by_set[STACK] / by_set[MEAN]
        print(f"Error with the BMM of folds over that with their mean: {ratios.mean():.4f}")
    if STACK in by_set and BOOSTED in by_set:
        ratio = (ours["seconds"] / first.loc[BOOSTED, "seconds"]).median()
        print(f"Fit time over the boosted estimator's, at the median: {ratio:.1f}")
    by_seed = records.groupby(["method", "seed", "set"])["error"].mean().unstack(1).dropna()
    for method, own in by_seed.groupby("method") if by_seed.shape[1] > 1 else ():
        own = own.droplevel(0)
        found = pd.DataFrame({seed: ranks_of(own[seed], published) for seed in own})
        noise = np.sqrt(found.var(axis=1).mean() / len(sets))
        print(f"{method}: the mean rank has a standard deviation over seeds of about {noise:.1f}")
    draw(first, ranks, published, title, out)


def draw(first, ranks, published, title, out):
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for peer in PEERS:
        ax.axhline(ranks[peer], color="gray", linestyle=":")
        ax.annotate(
            f"{peer}, published",
            (0.01, ranks[peer]),
            xycoords=("axes fraction", "data"),
            va="bottom",
            color="gray",
        )
    for method, own in first.drop(MEAN, errors="ignore").groupby("method"):
        point = own["seconds"].median(), ranks_of(own["error"].droplevel(0), published).mean()
        ax.plot(*point, "o", markersize=9, label=method)
    ax.set(
        xlabel="Median fit on one core, in seconds",
        ylabel="Mean rank (lower is better)",
        title=title,
    )
    ax.set_xlim(left=0)
    ax.margins(0.12)
    ax.legend()
    save(figure, out, "arena")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument(
        "--half", choices=("tuning", "final"), default="tuning", help="never tune on final"
    )
    parser.add_argument("--methods", nargs="+", default=("stack", "boosted", "catboost"))
    parser.add_argument("--most-rows", type=int, default=60_000, help="larger sets are left out")
    parser.add_argument("--seeds", type=int, default=1, help="more are run below 2,500 rows")
    parser.add_argument("--out", default="results", help="folder in which each fit's figures stay")
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print_machine()
    tasks = json.loads((Path(arguments.folder) / "tasks.json").read_text())
    tasks = [t for t in tasks if t["half"] == arguments.half and t["rows"] <= arguments.most_rows]
    methods = [CATBOOST if name == "catboost" else name for name in arguments.methods]
    jobs = [
        (arguments.folder, task, method, seed, fold)
        for task in sorted(tasks, key=lambda task: -task["rows"])
        for method in methods
        for seed in range(arguments.seeds if method == STACK and task["rows"] < 2500 else 1)
        for fold in range(3)
    ]
    remembered = Memory(Path(arguments.out) / "arena", verbose=0).cache(on_fold)
    results = run_all(remembered, jobs, "arena", arguments.n_jobs)
    records = pd.DataFrame([record for own in results for record in own])
    title = f"TabArena, {len(tasks)} sets of the {arguments.half} half"
    report(records, published_errors(arguments.folder), title, arguments.out)


if __name__ == "__main__":
    main()
