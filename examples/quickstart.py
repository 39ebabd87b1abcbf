"""What does one changed line buy? Run it bare, or with a CSV file that has the target last."""

import sys
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.ensemble import BaggingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.metrics import accuracy_score, log_loss, mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMBoostedForest,
    BMMBoostedForestClassifier,
    BMMInlierRegressor,
    BMMRandomForest,
    bmm_cross_val_score,
)

SPLITS = ShuffleSplit(3, test_size=0.25, random_state=0)


class Table(NamedTuple):
    name: str
    columns: list
    cells: np.ndarray  # numbers, text, dates and None
    numbers: np.ndarray  # the same as codes and days
    y: np.ndarray


def heading(title):
    print(f"\n{title:54}{'scikit-learn':>13}{'sklearn-bmm':>13}{'change':>9}")


def compare(label, pairs):
    """Print the means of (scikit-learn's, ours) over the splits."""
    theirs, ours = np.mean(pairs, axis=0)
    change = f"{ours / theirs - 1:+.1%}" if theirs else ""
    print(f"  {label:52}{theirs:13.4g}{ours:13.4g}{change:>9}", flush=True)


def errors(models, X, y, target, train, test):
    fitted = [model.fit(X[train], target[train]) for model in models]
    return [mean_squared_error(y[test], model.predict(X[test])) for model in fitted]


def regression(table):
    """scikit-learn's forest needs numbers. Ours takes the cells as they are."""
    X, y = table.numbers, table.y
    plain, boosted = RandomForestRegressor(random_state=0), BMMBoostedForest(random_state=0)
    clean, covered = [], []
    for train, test in SPLITS.split(X):
        theirs = errors([plain], X, y, y, train, test)
        clean.append(theirs + errors([boosted], table.cells, y, y, train, test))
        low, high = boosted.predict_interval(table.cells[test], 0.9).T
        covered.append(np.mean((low <= y[test]) & (y[test] <= high)))
    heading(f"BMMBoostedForest(), {table.name}")
    compare("Test MSE, clean targets", clean)
    print(f"  {'Test targets inside the 90% interval':52}{'-':>13}{np.mean(covered):13.1%}")
    what_mattered(boosted, table)


def wrong_targets(table):
    X, y = table.numbers, table.y
    forest = BMMRandomForest(alpha="auto", trend="auto", random_state=0)  # the changed line
    models = RandomForestRegressor(random_state=0), forest, BMMInlierRegressor(random_state=0)
    corrupted = np.where(np.random.default_rng(0).permutation(len(y)) < 0.05 * len(y), 10 * y, y)
    wild = np.array([errors(models, X, y, corrupted, *split) for split in SPLITS.split(X)])
    heading('BMMRandomForest(alpha="auto", trend="auto")')
    compare("Test MSE, 5% of the targets multiplied by ten", wild[:, :2])
    compare("  with BMMInlierRegressor() in its place", wild[:, ::2])
    return corrupted


def classification(table):
    y = table.y
    plain, boosted = (
        RandomForestClassifier(random_state=0),
        BMMBoostedForestClassifier(random_state=0),
    )
    scores = []
    for train, test in SPLITS.split(y):
        test = test[np.isin(y[test], y[train])]
        for forest, X in ((plain, table.numbers), (boosted, table.cells)):
            p, classes = forest.fit(X[train], y[train]).predict_proba(X[test]), forest.classes_
            brier = np.square(p - (y[test, None] == classes)).sum(axis=1).mean()
            accuracy = accuracy_score(y[test], classes[p.argmax(axis=1)])
            scores.append([brier, log_loss(y[test], p, labels=classes), accuracy])
    heading(f"BMMBoostedForestClassifier(), {table.name}")
    labels = "Brier score of the probabilities", "Log loss", "Accuracy (higher is better)"
    for label, values in zip(labels, np.transpose(scores), strict=True):
        compare(label, values.reshape(-1, 2))
    what_mattered(boosted, table)


def what_mattered(model, table):
    most_used = np.argsort(-model.feature_importances_)[:3]
    print("  The trees rely most on:", ", ".join(str(table.columns[i]) for i in most_used))
    if model.encoder_ is not None and model.encoder_.left_out_:
        left_out = ", ".join(str(table.columns[i]) for i in model.encoder_.left_out_)
        print("  Left out, as free text, unique or constant:", left_out)


def with_sklearns_tools(X, y, corrupted):
    bag = BaggingRegressor(n_estimators=20, random_state=0)
    ours = BMMBaggingRegressor(n_estimators=20, random_state=0)
    steps = [("scale", StandardScaler()), ("bag", ours)]
    options = {"scoring": "neg_mean_absolute_error", "cv": KFold(3, shuffle=True, random_state=0)}
    search = GridSearchCV(Pipeline(steps), {"bag__alpha": [0.01, 1, np.inf]}, **options)
    heading("With scikit-learn's tools")
    pairs = [errors([bag, search], X, y, corrupted, *split) for split in SPLITS.split(X)]
    compare("A bag's MSE, corrupted: Pipeline and GridSearchCV", pairs)
    options = {"scoring": "neg_mean_squared_error", "cv": KFold(10, shuffle=True, random_state=0)}
    typo = np.r_[y[:-1], 100 * np.abs(y).max()]
    forest = BMMBaggingRegressor(pool_size=12, pool_statistic="median", random_state=0)
    print("  A bag's MSE: the mean of ten folds, and bmm_cross_val_score")
    for label, target in (("  with clean targets", y), ("  with one wild target", typo)):
        mean = cross_val_score(forest, X, target, **options).mean()
        compare(label, [(-mean, -bmm_cross_val_score(forest, X, target, alpha=0.01, **options))])


def bundled(name, data):
    return Table(name, data.feature_names, data.data, data.data, data.target)


def main():
    if len(sys.argv) > 1:
        from read_table import as_numbers, read_or_exit

        columns, cells, y = read_or_exit(sys.argv[1])
        amounts = labels = Table("your file", columns, cells, as_numbers(cells), y)
    else:
        amounts = bundled("diabetes", load_diabetes())
        labels = bundled("breast cancer", load_breast_cancer())
    print(f"Means over {SPLITS.n_splits} splits. Test targets are always clean.")
    has_amounts = amounts.y.dtype.kind == "f"
    if has_amounts:
        regression(amounts)
    if labels.y.dtype.kind != "f":
        classification(labels)
    if has_amounts:
        with_sklearns_tools(amounts.numbers, amounts.y, wrong_targets(amounts))


if __name__ == "__main__":
    main()
