"""What does one changed line buy? Run it bare, or with a CSV file as it was saved."""

import argparse
import csv
import re
import warnings
import zlib
from pathlib import Path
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
    TableEncoder,
    bmm_cross_val_score,
)

FEWEST_ROWS, MOST_ROWS, MOST_CLASSES = 40, 1000, 50
SPLITS = ShuffleSplit(3, test_size=0.25, random_state=0)


class Table(NamedTuple):
    name: str
    columns: list
    cells: np.ndarray  # as they were saved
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
    forest = BMMRandomForest(random_state=0)  # the changed line
    models = RandomForestRegressor(random_state=0), forest, BMMInlierRegressor(random_state=0)
    corrupted = np.where(np.random.default_rng(0).permutation(len(y)) < 0.05 * len(y), 10 * y, y)
    wild = np.array([errors(models, X, y, corrupted, *split) for split in SPLITS.split(X)])
    heading("BMMRandomForest()")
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
        print("  Left out:", ", ".join(str(table.columns[i]) for i in model.encoder_.left_out_))


def with_sklearns_tools(X, y, corrupted):
    bag = BaggingRegressor(n_estimators=20, random_state=0)
    ours = BMMBaggingRegressor(n_estimators=20, alpha=1, random_state=0)
    steps = [("scale", StandardScaler()), ("bag", ours)]
    options = {"scoring": "neg_mean_absolute_error", "cv": KFold(3, shuffle=True, random_state=0)}
    search = GridSearchCV(Pipeline(steps), {"bag__alpha": [0.01, 1, np.inf]}, **options)
    heading("With scikit-learn's tools")
    pairs = [errors([bag, search], X, y, corrupted, *split) for split in SPLITS.split(X)]
    compare("A bag's MSE, corrupted: Pipeline and GridSearchCV", pairs)
    options = {"scoring": "neg_mean_squared_error", "cv": KFold(10, shuffle=True, random_state=0)}
    typo = np.r_[y[:-1], 100 * np.abs(y).max()]
    forest = BMMBaggingRegressor(alpha=1, pool_size=12, pool_statistic="median", random_state=0)
    print("  A bag's MSE: the mean of ten folds, and bmm_cross_val_score")
    for label, target in (("  with clean targets", y), ("  with one wild target", typo)):
        mean = cross_val_score(forest, X, target, **options).mean()
        compare(label, [(-mean, -bmm_cross_val_score(forest, X, target, alpha=0.01, **options))])


def bundled(name, data):
    return Table(name, data.feature_names, data.data, data.data, data.target)


def encoded(names, cells):
    """Give a fitted encoder and its numbers. With no target to learn from, text becomes codes."""

    def with_names(message):  # which knows the column by its position
        return re.sub(r"column (\d+) of X", lambda m: f"column {names[int(m[1])]!r}", str(message))

    encoder = TableEncoder(categorical_features=None, target_type="continuous", random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            numbers = encoder.fit_transform(cells, np.zeros(len(cells)))
        except ValueError as error:
            raise ValueError(with_names(error)) from None
    for warning in caught:
        print(with_names(warning.message))
    return encoder, numbers


def target_of(name, cells):
    """Read it as the features are read. Give numbers or labels, and the rows that have one."""
    encoder, numbers = encoded([name], cells[:, None])
    if encoder.column_kinds_[0] in ("number", "duration"):
        return numbers[:, 0], ~np.isnan(numbers[:, 0])
    labels = np.array([" ".join(cell.casefold().split()) for cell in cells])
    is_known = ~np.isin(labels, ["", "na", "n/a", "nan", "null", "?", "-"])
    counts = np.unique(labels[is_known], return_counts=True)[1]
    if encoder.column_kinds_[0] == "date" or np.sum(counts >= 5) < 2 or len(counts) > MOST_CLASSES:
        raise ValueError(
            f"the target, {name!r}, must hold numbers, or up to {MOST_CLASSES} classes of which "
            f"two have five rows; it holds {len(counts)} different text(s). Use --target."
        )
    return labels, is_known


def ends_with_sums(numbers):
    """Tell whether most of the last row's numbers are the sums of those above, but for rounding."""
    filled = [column for column in numbers.T if abs(column[-1]) > 0 and np.sum(abs(column) > 0) > 3]
    are_sums = [np.isclose(np.nansum(c[:-1]), c[-1], rtol=1e-3, atol=0) for c in filled]
    return any(are_sums) and 2 * sum(are_sums) >= len(are_sums)


def from_file(path, target):
    from read_table import read_table

    names, cells = read_table(Path(path).read_bytes())
    if target is not None and target not in names:
        raise ValueError(f"--target must be one of {names}; got {target!r}.")
    place = len(names) - 1 if target is None else names.index(target)
    name = names.pop(place)
    if not names:
        raise ValueError("it needs a column of features beside the target.")
    print(f"The target is {name!r}.")
    y, is_known = target_of(name, cells[:, place])
    cells = np.delete(cells, place, axis=1)
    encoder, numbers = encoded(names, cells)
    kinds = list(encoder.column_kinds_.values())
    for kind in sorted(set(kinds) - {"unused"}):
        print(
            f"Read as {kind}:", ", ".join(n for n, k in zip(names, kinds, strict=True) if k == kind)
        )
    if not is_known.all():
        print(f"Left out {np.sum(~is_known)} row(s) without a target.")
    if ends_with_sums(np.c_[numbers, y] if y.dtype.kind == "f" else numbers):
        print("Skipped the last line, which holds totals.")
        is_known[-1] = False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            numbers = encoder.fit_transform(cells[:-1], np.zeros(len(cells) - 1))
    rows = np.flatnonzero(is_known)
    if len(rows) < FEWEST_ROWS:
        raise ValueError(f"it needs {FEWEST_ROWS} rows with a target, and has {len(rows)}.")
    if len(rows) > MOST_ROWS:
        print(f"Using {MOST_ROWS:,} of {len(rows):,} rows, to stay quick.")
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    return Table("your file", names, cells[rows], numbers[rows], y[rows])


def read_or_exit(path, target=None):
    try:
        return from_file(path, target)
    except (OSError, EOFError, ValueError, csv.Error, zlib.error) as error:
        raise SystemExit(f"Cannot use {path}: {error}") from None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "file", nargs="?", help="a CSV file (default: two of scikit-learn's tables)"
    )
    parser.add_argument("--target", help="the column to predict (default: the last)")
    arguments = parser.parse_args()
    if arguments.file:
        amounts = labels = read_or_exit(arguments.file, arguments.target)
        warnings.filterwarnings("ignore", ".*the column \\d+", UserWarning)  # they have been shown
    elif arguments.target:
        parser.error("--target needs a file")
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
