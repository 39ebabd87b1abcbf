"""The data and the splits behind every accuracy figure."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import csv_files, print_machine, read_csv, run_all
from sklearn import datasets
from sklearn.model_selection import GroupShuffleSplit

MOST_TRAINING_ROWS, MOST_TEST_ROWS = 1500, 2000
SIDES = "ours", "peers"
APART = "amounts", "large", "wrong"


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    seed: int
    n_trees: int
    groups: np.ndarray | None = None
    quintiles: np.ndarray | None = None  # of the test rows


def parse_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", help="folder of CSV files (default: bundled data)")
    parser.add_argument("--out", default="results", help="folder for plots and per-split results")
    parser.add_argument("--seed", type=int, default=0, help="seed of the first split")
    parser.add_argument("--splits", type=int, default=3, help="how many of each set")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument(
        "--only", choices=SIDES, help="run one side, and take the other from --out if it is there"
    )
    parser.add_argument("--quick", action="store_true", help="one small split: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    return arguments


def load_panel(folder, classes=False, apart=None):
    """Give the sets for one task. A set is for classifiers if its target is text, or its folder's
    name is "classes". Those in folders named as in APART are given only when ``apart`` asks."""
    if classes:
        names = "breast_cancer", "digits", "iris", "wine"
    else:
        names = () if folder or apart else ("diabetes",)
    sets = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
    for name, path in csv_files([folder] if folder else []).items():
        if {"arena", "exposure"} & set(path.relative_to(folder).parts):  # other scripts read these
            continue
        if apart != (path.parent.name if path.parent.name in APART else None):
            continue
        X, y = read_csv(path)
        if classes == (y.dtype.kind not in "iuf" or path.parent.name == "classes"):
            sets[name] = X, y if classes else y.astype(float)
    return dict(sorted(sets.items()))


def load_large_panel(folder):
    """Give the sets in a folder named "large", with kin40k and protein."""
    others = csv_files([folder] if folder else [])
    sets = {name: read_csv(others[name]) for name in ("kin40k", "protein") if name in others}
    return load_panel(folder, apart="large") | sets


def large_split(X, y, seed, quick):
    """Test on 8,000 rows, and train on at most 50,000 of the others."""
    rows = np.random.default_rng(seed).permutation(len(y))
    test, train = np.split(rows, [min(8000, len(y) // 3)])
    train = train[: 100 if quick else 50_000]
    return Split(X[train], y[train], X[test], y[test], seed, 15 if quick else 100)


def seeds(arguments):
    return range(arguments.seed, arguments.seed + (1 if arguments.quick else arguments.splits))


def splits(X, y, arguments):
    """Shuffle, train on 75% of the rows and test on the rest, within the limits above."""
    n_train = min(int(0.75 * len(y)), 100 if arguments.quick else MOST_TRAINING_ROWS)
    for seed in seeds(arguments):
        yield split_of(X, y, n_train, seed, arguments)


def split_of(X, y, n_train, seed, arguments):
    rows = np.random.default_rng(seed).permutation(len(y))
    train, test = rows[:n_train], rows[n_train : n_train + MOST_TEST_ROWS]
    return Split(X[train], y[train], X[test], y[test], seed, 15 if arguments.quick else 100)


def panel_splits(sets, arguments):
    return [(name, split) for name, data in sets.items() for split in splits(*data, arguments)]


def clinics(seed, n_groups=120, group_size=25):
    """Simulate groups that share five features and an offset which no feature explains."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), group_size)
    own, signal = datasets.make_friedman1(len(groups), n_features=5, noise=1.0, random_state=seed)
    X = np.column_stack([own, rng.random((n_groups, 5))[groups]])
    return X, signal + rng.normal(0, 5, n_groups)[groups], groups


def grouped_splits(sets, arguments):
    """Train on half of the groups, and test on the others."""
    found = []
    for seed in seeds(arguments):
        cases = {"simulated clinics": clinics(seed)}
        if "parkinsons" in sets:  # its first column names the patient
            X, y = sets["parkinsons"]
            cases["parkinsons, by patient"] = X[:, 1:], y, X[:, 0]
        for name, (X, y, groups) in cases.items():
            halves = GroupShuffleSplit(test_size=0.5, random_state=seed).split(X, y, groups)
            train, test = map(np.random.default_rng(seed).permutation, next(halves))
            train = train[: 100 if arguments.quick else MOST_TRAINING_ROWS]
            test, n_trees = test[:MOST_TEST_ROWS], 15 if arguments.quick else 100
            split = Split(X[train], y[train], X[test], y[test], seed, n_trees, groups[train])
            found.append((name, split))
    return found


def least_time(function, argument):
    """Return the seconds of the quickest of five calls."""
    return min(timed(function, argument)[1] for _ in range(5))


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def measure(named_splits, label, arguments, **sides):
    """Collect the records, a dict for each method and split, of the functions ``ours`` and
    ``peers``. Each side is saved on its own, so that a change of ours need not rerun the peers."""
    Path(arguments.out).mkdir(parents=True, exist_ok=True)
    frames = []
    for side, function in sides.items():
        path = Path(arguments.out) / f"{label}_{side}_seed_{arguments.seed}.csv"
        if arguments.only in (None, side):
            tasks = [(function, split) for _, split in named_splits]
            results = run_all(listed, tasks, f"{label}, {side}", arguments.n_jobs)
            pd.DataFrame(
                {"set": name, "seed": split.seed, **record}
                for (name, split), own in zip(named_splits, results, strict=True)
                for record in own
            ).to_csv(path, index=False)
        if path.exists():
            frames.append(pd.read_csv(path).assign(side=side))
    return pd.concat(frames) if frames else None


def listed(function, split):
    return list(function(split))


def totals(records, column):
    """Sum over each set's splits, into a table of sets by methods."""
    records = records.drop_duplicates(
        [name for name in ("set", "seed", "method", "level") if name in records]
    )  # both sides may run the reference
    table = records.groupby(["set", "method"], sort=False)[column].sum(min_count=1).unstack()
    return table[records["method"].unique()]


def reductions(records, column, reference):
    table = totals(records, column)
    return 100 * (1 - table.div(table[reference], axis=0)).drop(columns=reference)


def time_ratios(records, column, reference):
    """Give each method's time over the reference's in the same run, on the median set."""
    found = dict.fromkeys(records["method"], "")
    for _, own in records.groupby("side"):
        table = totals(own, column)
        ratios = table.div(table[reference], axis=0).dropna(axis=1).median()
        found |= {method: f"{ratio:.1f}" for method, ratio in ratios.items()}
    return found


def quintiles_of(predictions):
    """Number each row's quintile, from the lowest predictions to the highest."""
    return np.argsort(np.argsort(predictions, kind="stable")) * 5 // len(predictions)


def summary(column):
    return [f"{value:+.1f}" for value in (column.mean(), column.median(), column.min())]
