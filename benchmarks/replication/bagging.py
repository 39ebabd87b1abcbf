"""Twenty bagged trees: how much the BMM reduces the mean's test error."""

import numpy as np
from common import csv_files, mean_and_error, print_table, read_csv, run_all, save
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split

from sklearn_bmm import BMMBaggingRegressor

from .estimators import algorithm_1

# The paper's Table 6: reductions in MSE and MAD, %.
PAPER = {"bike": (1.9, -0.3), "demand": (17.3, 11.7), "fires": (7.0, 7.0), "news": (3.3, 4.4)}
LOSSES = {"MSE": np.square, "MAD": np.abs}
SETTINGS = ("BMM (paper)", "BMM (default)")


def _one_split(X, y, seed):
    X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.15, random_state=seed)
    bag = BMMBaggingRegressor(n_estimators=20, random_state=seed, alpha=1).fit(X_train, y_train)
    trees = bag.predict_members(X_test)
    paper = algorithm_1(trees, np.random.default_rng([7, seed]), rows_per_draw=1)
    residuals = np.array([trees.mean(axis=1), paper, bag.predict(X_test)]) - y_test
    errors = np.array([loss(residuals).mean(axis=1) for loss in LOSSES.values()])
    return 100 * (1 - errors[:, 1:] / errors[:, :1])


def table(settings):
    files, seeds = csv_files([settings.data]), range(2 if settings.quick else 30)
    names, rows = [name for name in PAPER if name in files], []
    figure = Figure((10, 3.5), layout="constrained")
    axes = figure.subplots(1, 2)
    for x, name in enumerate(names):
        data = read_csv(files[name])
        results = np.array(run_all(_one_split, [(*data, s) for s in seeds], name, settings.n_jobs))
        for ax, loss, published, own in zip(
            axes, LOSSES, PAPER[name], results.swapaxes(0, 1), strict=True
        ):
            cells = [f"{m:+.1f} ± {e:.1f}" for m, e in zip(*mean_and_error(own), strict=True)]
            span = f"{own[:, 0].min():+.1f} to {own[:, 0].max():+.1f}"
            rows.append([name, loss, f"{published:+.1f}", *cells, span])
            for j, setting in enumerate(SETTINGS):
                ax.plot(np.full(len(own), x + 0.3 * j - 0.15), own[:, j], f"C{j}.", label=setting)
            ax.plot(x, published, "k*", markersize=10, label="published")
    header = ["set", "loss", "published", *SETTINGS, "range of the paper's setting"]
    print_table("Reduction of the test error by the BMM, %", header, rows)

    for ax, loss in zip(axes, LOSSES, strict=True):
        ax.legend(handles=list(ax.lines[:3]))
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_xticks(range(len(names)), names)
        ax.set_ylabel(f"Reduction in {loss} on each split, %")
    save(figure, settings.out, "paper_bagging")
