"""How often bmm_compare names a loser among equally good models, and what it costs.

Each model takes the mean target in ten bins of its own feature, and all features tell the same. The
folds are scored here, for ten models at once, and handed over as a search's would be.
"""

import argparse
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from protocol import timed
from scipy.stats import rankdata
from sklearn import model_selection as selection
from sklearn.base import BaseEstimator
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from sklearn_bmm import bmm, bmm_compare

N_MODELS, N_BINS, GROUP_SIZE = 10, 10, 5
METRICS = "accuracy", "AUC", "squared error"
SPLITTERS = {
    "five folds": selection.KFold(5),
    "five folds, four times": selection.RepeatedKFold(n_splits=5, n_repeats=4, random_state=0),
    "ten shuffled splits": selection.ShuffleSplit(10, test_size=0.25, random_state=0),
    "five folds of groups": selection.GroupKFold(5),
    "five in time order": selection.TimeSeriesSplit(5),
    "the same, with drift": selection.TimeSeriesSplit(5),
}


class Search(SimpleNamespace, BaseEstimator):
    scoring = refit = None


def sample(splitter, n_rows, rng):
    """Return the bins, of shape (n_rows, n_models), and the signal that they follow."""
    latent = rng.normal(size=(n_rows, N_MODELS + 1))
    if "groups" in splitter:
        shared = rng.normal(size=(n_rows // GROUP_SIZE, N_MODELS + 1)).repeat(GROUP_SIZE, axis=0)
        latent = 0.6 * latent + 0.8 * shared
    noise = latent[:, 1:]
    if "drift" in splitter:  # each feature's quality wanders, alike in the long run
        noise = noise * np.exp(rng.normal(size=noise.shape).cumsum(axis=0) / n_rows**0.5 / 2)
    edges = np.linspace(-1.8, 1.8, N_BINS - 1)
    return np.searchsorted(edges, latent[:, :1] + noise), latent[:, 0]


def fold_scores(bins, signal, splits, rng):
    """Return shape (n_metrics, n_folds, n_models)."""
    cells = bins + N_BINS * np.arange(N_MODELS)
    labels = signal + rng.normal(size=len(signal)) > 0
    amounts = signal + rng.standard_t(2.5, len(signal))
    scores = []
    for train, test in splits:
        own = cells[train].ravel()
        sizes = np.bincount(own, minlength=N_BINS * N_MODELS) + 1
        probabilities, means = (
            ((np.bincount(own, y[train].repeat(N_MODELS), len(sizes)) + y[train].mean()) / sizes)[
                cells[test]
            ]
            for y in (labels, amounts)
        )
        truth = labels[test]
        ranks = rankdata(probabilities, axis=0)
        area = (truth @ ranks / max(truth.sum(), 1) - (truth.sum() + 1) / 2) / max(sum(~truth), 1)
        accuracy = ((probabilities > 0.5) == truth[:, None]).mean(axis=0)
        scores.append([accuracy, area, -np.square(means - amounts[test, None]).mean(axis=0)])
    return np.swapaxes(scores, 0, 1)


def false_alarms(splitter, n_rows, n_runs):
    rng = np.random.default_rng(n_rows)
    X = np.zeros((n_rows, 1))
    groups = [None, np.arange(n_rows) // GROUP_SIZE]["groups" in splitter]
    splits = list(SPLITTERS[splitter].split(X, groups=groups))
    records = []
    for _ in range(n_runs):
        scores = fold_scores(*sample(splitter, n_rows, rng), splits, rng)
        for (metric, own), n_models in product(zip(METRICS, scores, strict=True), (2, N_MODELS)):
            results = {f"split{k}_test_score": fold[:n_models] for k, fold in enumerate(own)}
            results |= {"params": [{}] * n_models, "mean_fit_time": np.zeros(n_models)}
            search = Search(cv_results_=results, cv=splits, n_splits_=len(splits))
            alarm = bmm_compare(search, X, alpha=np.inf)["is_worse"].any()
            records.append((splitter, n_rows, metric, n_models, alarm))
    return pd.DataFrame(records, columns=["folds", "rows", "metric", "models", "alarm"])


def cost(n_repeats):
    X, y = make_friedman1(500, random_state=0)
    models = {"forest": RandomForestRegressor(20), "extra trees": ExtraTreesRegressor(20)}
    ours, theirs = [], []
    for _ in range(n_repeats):
        ours.append(timed(bmm_compare, models, X, y)[1])
        theirs.append(sum(timed(selection.cross_validate, own, X, y)[1] for own in models.values()))
    return min(ours) / min(theirs)


def lean_of_the_bmm(n_runs):
    """Return the BMM of five folds' MSE over their mean, for errors of Student's t with 2.5."""
    folds = np.square(np.random.default_rng(0).standard_t(2.5, (n_runs, 5, 60))).mean(axis=2)
    return bmm(folds, axis=1).mean() / folds.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few runs: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    n_runs = 2 if arguments.quick else arguments.runs
    tasks = list(product(SPLITTERS, (100, 1000, 5000), [n_runs]))
    runs = pd.concat(run_all(false_alarms, tasks, "comparisons", arguments.n_jobs))
    rates = 100 * runs.groupby(["folds", "models", "rows", "metric"])["alarm"].mean()
    rows = [
        [
            name,
            *(f"{rates[name, n].mean():.1f} ({rates[name, n].max():.1f})" for n in (2, N_MODELS)),
        ]
        for name in SPLITTERS
    ]
    title = "Runs of 100 that name a loser: the mean over sizes and metrics, and the most"
    print_table(title, ["Folds", "2 models", f"{N_MODELS} models"], rows)
    print(f"\nTime over cross_validate's: {cost(min(n_runs, 7)):.3f}")
    print(f"The BMM of the folds' MSE over their mean: {lean_of_the_bmm(10 * n_runs):.3f}")


if __name__ == "__main__":
    main()
