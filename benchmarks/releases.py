"""Compare this checkout with another, such as the last release, on the same splits.

A change of design must not cost accuracy, coverage or time.
"""

import argparse
import importlib.util
import sys
import warnings
from functools import cache
from pathlib import Path

import frame_tasks
import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from constraints import CONSTRAINED
from protocol import load_panel, timed
from sklearn.metrics import mean_poisson_deviance

import sklearn_bmm

MOST_ROWS = 1500
KINDS = "forest", "boosted", "stack"


@cache
def package_at(checkout):
    """Import that checkout's package under another name, or with None take ours."""
    package = sklearn_bmm
    if checkout:
        spec = importlib.util.spec_from_file_location(
            "other", f"{checkout}/sklearn_bmm/__init__.py"
        )
        package = sys.modules["other"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
    package.warm_up()
    return package


def estimator(package, kind, has_classes, **options):
    if has_classes:
        names = "BMMRandomForestClassifier", "BMMBoostedForestClassifier", "BMMStackingClassifier"
    else:
        names = "BMMRandomForest", "BMMBoostedForest", "BMMStackingRegressor"
        options |= {"alpha": "auto", "trend": "auto"} if kind == "forest" else {}
    return getattr(package, names[KINDS.index(kind)])(**options)


def figures(model, task, weights):
    """The loss is the Brier score, the MSE or, under an exposure, the Poisson deviance."""
    found = {"fit": timed(model.fit, task.X, task.y, weights[0])[1]}
    if hasattr(model, "classes_"):
        probabilities, found["predict"] = timed(model.predict_proba, task.X_test)
        errors = probabilities - (task.y_test[:, None] == model.classes_)
        return found | {"loss": np.square(errors).sum(axis=1).mean()}
    predictions, found["predict"] = timed(model.predict, task.X_test)
    low, high = model.predict_interval(task.X_test).T
    found["coverage"] = np.mean((low <= task.y_test) & (task.y_test <= high))
    misses = np.maximum(low - task.y_test, 0) + np.maximum(task.y_test - high, 0)
    found["interval score"] = np.mean(high - low + 20 * misses)
    found["total"] = np.average(predictions, weights=weights[1])
    found["total"] /= np.average(task.y, weights=weights[0])
    if weights[1] is None:
        return found | {"loss": np.mean(np.square(predictions - task.y_test))}
    return found | {
        "loss": mean_poisson_deviance(task.y_test, predictions, sample_weight=weights[1])
    }


def on_task(labels, task, options, weights, checkouts):
    records = []
    for side, checkout in checkouts.items():
        model = estimator(package_at(checkout), labels["kind"], task.y.dtype.kind != "f", **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            records.append(labels | {"side": side} | figures(model, task, weights))
    return records


def tasks_of(folder, seed):
    """Yield the panel, the set, the split, the estimator's options and any two weights."""
    panels = {
        "regression": load_panel(folder),
        "amounts": load_panel(folder, apart="amounts"),
        "classes": load_panel(folder, classes=True),
    }
    for panel, sets in panels.items():
        for name, (X, y) in sets.items():
            y = y.astype(str if panel == "classes" else float)
            task = frame_tasks.shuffled(pd.DataFrame(X), y, MOST_ROWS, np.random.default_rng(seed))
            yield panel, name, task, {}, (None, None)
    if not folder:
        return
    for kind, entries in frame_tasks.listed_tasks(Path(folder) / "frames.json").items():
        for entry in entries:
            task = frame_tasks.split(entry, kind, MOST_ROWS, seed)
            yield f"frames, {kind}", f"{entry['table']} {entry['target']}", task, {}, (None, None)
    for kind, table, target, rising, falling in CONSTRAINED:
        task = frame_tasks.split({"table": table, "target": target}, kind, 2 * MOST_ROWS, seed)
        signs = dict.fromkeys(rising.split(), 1) | dict.fromkeys(falling.split(), -1)
        yield "constraints", table, task, {"monotonic_cst": signs}, (None, None)
    for path in sorted(Path(folder).glob("exposure/*.csv*")):
        table = pd.read_csv(path)
        rates = (table.pop("claims") / table["exposure"]).to_numpy()
        task = frame_tasks.shuffled(table, rates, 20_000, np.random.default_rng(seed))
        weights = task.X.pop("exposure").to_numpy(), task.X_test.pop("exposure").to_numpy()
        yield "exposure", path.name, task, {"oob_loss": "poisson"}, weights


def report(records):
    rows = []
    for (kind, panel), own in records.groupby(["kind", "panel"]):
        by_set = own.groupby(["side", "set"]).mean(numeric_only=True)
        ours, other = by_set.loc["ours"], by_set.loc["other"]
        ratios = (ours / other).dropna(how="all")
        means = np.exp(np.log(ratios[["loss", "interval score", "fit", "predict"]]).mean())
        worst = f"{ratios['loss'].max():.3f} ({ratios['loss'].idxmax()})"
        coverage = f"{ours['coverage'].mean():.3f}, {other['coverage'].mean():.3f}"
        rows.append([kind, panel, len(ratios), *(f"{m:.3f}" for m in means), worst, coverage])
    header = ["Kind", "Panel", "Sets", "Loss", "Interval score", "Fit", "Predict", "Worst loss"]
    print_table("Ours over the other's: geometric means", [*header, "Coverage of each"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="folder of CSV files (default: bundled data)")
    parser.add_argument("--against", help="the other checkout (default: this one again)")
    parser.add_argument("--only", choices=("ours", "other"), help="take the other side from --out")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--panels", nargs="+", help="the panels to run (default: all)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", default="results", help="folder for each task's figures")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="one task: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    checkouts = {"ours": None, "other": arguments.against}
    checkouts = {side: checkouts[side] for side in checkouts if arguments.only in (None, side)}
    tasks = []
    for seed in range(arguments.seeds):
        for number, (panel, name, task, options, weights) in enumerate(
            tasks_of(arguments.data, seed)
        ):
            takes = {
                "forest": not options and not panel.startswith("frames"),
                "boosted": True,
                "stack": not options and number % 3 == 0,  # it takes several times as long
            }
            for kind in arguments.kinds:
                if takes[kind] and panel in (arguments.panels or [panel]):
                    labels = {"panel": panel, "set": name, "kind": kind, "seed": seed}
                    tasks.append(
                        (labels, task, options | {"random_state": seed}, weights, checkouts)
                    )
    results = run_all(on_task, tasks[: 1 if arguments.quick else None], "sets", arguments.n_jobs)
    records = pd.DataFrame([record for own in results for record in own])
    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    for side, own in records.groupby("side"):
        own.to_csv(out / f"releases_{side}.csv", index=False)
    found = [pd.read_csv(path) for path in out.glob("releases_*.csv")]
    if len(found) == 2:
        keys = ["panel", "set", "kind", "seed"]
        report(pd.concat(found).merge(records[keys].drop_duplicates()))


if __name__ == "__main__":
    # Workers must import this file, or each task would get a copy of the cache of packages.
    import releases

    releases.main()
