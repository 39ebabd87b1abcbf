"""Compare ways of aggregating the same trees by their reduction of the mean's test error."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import csv_files, mean_and_error, print_machine, print_table, read_csv, run_all, save
from matplotlib.figure import Figure
from quantile_forest import RandomForestQuantileRegressor
from scipy.stats import trim_mean
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from sklearn_bmm import BMMRandomForest, bmm

LOSSES = {"MSE": ("squared_error", np.square), "MAE": ("absolute_error", np.abs)}
AGGREGATORS = ("mean", "median", "trimmed mean", "quantile-forest", "alpha=1", "oob")
# A rival rule on the same path: 0.5 + 8 / sqrt(rows) standard errors in place of one.
METHODS = (*AGGREGATORS, "oob, scaled guard")


def load_sets(folders):
    if not folders:
        wine, cancer = load_wine().data, load_breast_cancer().data
        return {
            "diabetes": load_diabetes(return_X_y=True),
            "wine (proline)": (wine[:, :-1], wine[:, -1]),
            "breast cancer (last feature)": (cancer[:, :-1], cancer[:, -1]),
        }
    sets = {}
    for name, path in csv_files(folders).items():
        X, y = read_csv(path)
        if y.dtype.kind in "iuf":
            sets[name] = X, y.astype(float)
        else:
            print(f"Skipping {name}: its last column is not numeric.")
    if not sets:
        raise SystemExit("No file has a numeric last column.")
    return sets


def errors_on_split(X, y, seed, corrupt, n_trees):
    """Give the test errors, of shape (losses, methods)."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(y))[:3500]
    test, train = np.split(rows, [round(0.15 * len(rows))])
    target = y[train]
    if corrupt:
        target[rng.choice(len(train), round(0.05 * len(train)), replace=False)] *= 10

    peer = RandomForestQuantileRegressor(n_trees, random_state=seed).fit(X[train], target)
    forest = BMMRandomForest(n_trees, alpha="oob", warm_start=True, random_state=seed)
    errors = []
    for oob_loss, loss in LOSSES.values():
        with warnings.catch_warnings():  # the second fit keeps the trees and only chooses alpha
            warnings.filterwarnings("ignore", "Warm-start fitting without increasing")
            forest.set_params(oob_loss=oob_loss).fit(X[train], target)
        trees, path = forest.predict_members(X[test]), forest.alpha_path_
        guarded = path["loss"] + (0.5 + 8 / np.sqrt(len(train))) * path["standard_error"]
        rival_alpha = path["alpha"][::-1][np.argmin(guarded[::-1])]
        predictions = [
            trees.mean(axis=1),
            np.median(trees, axis=1),
            trim_mean(trees, 0.1, axis=1),
            peer.predict(X[test]),
            bmm(trees, method="sample", axis=1, random_state=seed),
            forest.predict(X[test]),
            bmm(trees, alpha=rival_alpha, method="sample", axis=1, random_state=seed),
        ]
        errors.append(loss(predictions - y[test]).mean(axis=1))
    return errors


def measure(sets, corrupt, arguments):
    """Give, by loss, three tables of sets by methods: reduction, its error, pooled reduction."""
    names, tasks = [], []
    for name, (X, y) in sets.items():
        n_splits = 2 if arguments.quick else 30 if len(y) < 1100 else 5
        for split in range(n_splits):
            names.append(name)
            tasks.append((X, y, arguments.seed + split, corrupt, 15 if arguments.quick else 100))
    label = "corrupted" if corrupt else "clean"
    errors = np.array(run_all(errors_on_split, tasks, label, arguments.n_jobs))
    summaries = []
    for name in sets:
        own = errors[np.array(names) == name]
        pooled = own.sum(axis=0)
        reductions = mean_and_error(100 * (1 - own / own[..., :1]))
        summaries.append([*reductions, 100 * (1 - pooled / pooled[..., :1])])
    return {
        loss: [
            pd.DataFrame(table, list(sets), METHODS)
            for table in np.array(summaries)[:, :, i].swapaxes(0, 1)
        ]
        for i, loss in enumerate(LOSSES)
    }


def report(results, label):
    methods = METHODS[1:]
    for loss, (reduction, error, pooled) in results.items():
        rows = [
            [name, *(f"{reduction[m][name]:+.1f} ± {error[m][name]:.1f}" for m in methods)]
            for name in reduction.index
        ]
        for name, summary in [
            ("mean", reduction.mean()),
            ("median", reduction.median()),
            ("worst", reduction.min()),
            ("mean, pooled", pooled.mean()),
            ("worst, pooled", pooled.min()),
        ]:
            rows.append([f"**{name}**", *(f"{summary[m]:+.2f}" for m in methods)])
        print_table(f"Reduction in {loss}, %, {label} targets", ["set", *methods], rows)


def plot(results, label):
    names = results["MSE"][0].sort_values("oob").index
    figure = Figure((10, 2.2 + 0.2 * len(names)), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (loss, (reduction, error, _)) in zip(axes, results.items(), strict=True):
        reduction, error = reduction.loc[names], error.loc[names]
        ax.barh(
            names,
            reduction["oob"],
            xerr=error["oob"],
            color="#9ecae1",
            label='alpha="oob" ± 1 s.e.',
        )
        left = -max(10, min(40, -1.05 * reduction[list(AGGREGATORS)].min().min()))
        for method, marker, colour in zip(
            AGGREGATORS[1:5], "xs+.", ["C3", "C1", "C4", "C2"], strict=True
        ):
            shown = reduction[method].clip(lower=0.98 * left)
            ax.plot(shown, names, marker, color=colour, markersize=4, label=method)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set_xlim(left=left)
        ax.margins(y=0.01)
        ax.set_xlabel(f"Reduction in test {loss}, % (losses cut at the left edge)")
        ours = reduction["oob"]
        ax.set_title(f'{loss}: "oob" mean {ours.mean():+.1f}%, median {ours.median():+.1f}%')
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(f"Against the mean of the same trees, {label} training targets")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help="CSV files, target last (default: bundled data)")
    parser.add_argument("--out", default="results", help="folder for the plots")
    parser.add_argument("--seed", type=int, default=0, help="seed of the first split")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="two splits: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    sets = load_sets(arguments.folders)
    for label in ("clean", "corrupted"):
        results = measure(sets, label == "corrupted", arguments)
        report(results, label)
        save(plot(results, label), arguments.out, f"accuracy_{label}")


if __name__ == "__main__":
    main()
