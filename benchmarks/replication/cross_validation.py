"""How well the mean and the BMM of ten folds estimate the error on held-out rows."""

import warnings

import numpy as np
from common import csv_files, print_table, read_csv, run_all, save
from matplotlib.figure import Figure
from sklearn.base import clone, is_classifier
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import make_scorer, mean_squared_error, zero_one_loss
from sklearn.model_selection import KFold, train_test_split
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import bmm_cross_validate

from .estimators import algorithm_1

REGRESSORS = {
    "linear": LinearRegression(),
    "forest": RandomForestRegressor(20, random_state=0),
    "kNN": KNeighborsRegressor(),
}
CLASSIFIERS = {
    "LDA": LinearDiscriminantAnalysis(),
    # The paper does not describe its network.
    "network": make_pipeline(StandardScaler(), MLPClassifier(random_state=0)),
    "kNN": KNeighborsClassifier(),
}
# The paper's Tables 1 to 5: for each model, the RMSE of the mean and that of the BMM.
PAPER = {
    "advertising": [(1.184, 1.16), (0.263, 0.257), (0.737, 0.725)],
    "auto": [(134.72, 133.09), (135.12, 133.92), (443.72, 432.38)],
    "college": [(30.044, 29.989), (31.478, 31.445), (31.949, 31.861)],
    "credit": [(2098, 2111.9), (4492.9, 4481.8), (10004.7, 10027.3)],
    "heart": [(0.0514, 0.0512), (0.0504, 0.0502), (0.0741, 0.0739)],
}


def _one_seed(model, X, y, seed):
    """Give the held-out error and its estimates: the mean, the paper's BMM and ours."""
    X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.2, random_state=seed)
    loss = make_scorer(zero_one_loss if is_classifier(model) else mean_squared_error)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results = bmm_cross_validate(model, X_train, y_train, scoring=loss, cv=KFold(10))
        error = loss(clone(model).fit(X_train, y_train), X_test, y_test)
    folds = results["test_score"]
    (paper,) = algorithm_1(folds[None], np.random.default_rng([6, seed]), n_draws=1000)
    return error, folds.mean(), paper, results["bmm_test_score"]


def tables(settings):
    files, seeds = csv_files([settings.data]), range(2 if settings.quick else 100)
    levels, rmses, changes = [], [], {}
    for name in (name for name in PAPER if name in files):
        X, y = read_csv(files[name])
        models = CLASSIFIERS if name == "heart" else REGRESSORS
        for (label, model), (paper_mean, paper_bmm) in zip(
            models.items(), PAPER[name], strict=True
        ):
            tasks = [(model, X, y, seed) for seed in seeds]
            results = np.array(run_all(_one_seed, tasks, f"{name}, {label}", settings.n_jobs))
            rmse = np.sqrt(np.square(results[:, 1:] - results[:, :1]).mean(axis=0))
            change = 100 * (np.r_[paper_bmm / paper_mean, rmse[1:] / rmse[0]] - 1)
            levels.append([name, label, *(f"{r.mean():.4g} ({r.std():.3g})" for r in results.T)])
            rmses.append(
                [name, label, paper_mean, f"{rmse[0]:.4g}", *(f"{c:+.1f}%" for c in change)]
            )
            changes[f"{name}, {label}"] = change
    ours = ["BMM (paper)", "BMM (default)"]
    title = "Held-out error and its estimates: mean (s.d.) over seeds"
    print_table(title, ["set", "model", "held out", "mean", *ours], levels)
    header = ["set", "model", "RMSE, published", "RMSE, here", "change, published", *ours]
    print_table("RMSE of the folds' mean, and its change with the BMM", header, rmses)

    figure = Figure((8, 4.5), layout="constrained")
    ax = figure.subplots()
    for values, marker, label in zip(
        np.transpose(list(changes.values())), "sxo", ["published", *ours], strict=False
    ):
        ax.plot(values, list(changes), marker, fillstyle="none", label=label)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("Change in RMSE with the BMM, % (negative is better)")
    ax.legend()
    save(figure, settings.out, "paper_cross_validation")
