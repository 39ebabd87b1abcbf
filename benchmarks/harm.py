"""Search for harm: in real sets, in held-out figures, and in simulated awkward cases."""

import argparse
import warnings

import flattery
import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from protocol import load_panel
from situations import search
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.metrics import f1_score
from sklearn.neighbors import NearestNeighbors

from sklearn_bmm import (
    BMMBoostedForestClassifier,
    BMMRandomForest,
    BMMRandomForestClassifier,
    BMMStackingClassifier,
    BMMStackingRegressor,
)

PLAIN, AUTO, STACK = "scikit-learn", 'alpha="auto"', "The stack"


def classifiers(options, has_stack, **others):
    yield PLAIN, RandomForestClassifier(**options)
    for name, params in {AUTO: {}, **others}.items():
        yield name, BMMRandomForestClassifier(**options, **params)
    yield "BMMBoostedForestClassifier", BMMBoostedForestClassifier(**options)
    if has_stack:
        yield STACK, BMMStackingClassifier(random_state=options["random_state"])


def brier(model, X, y):
    return np.square(model.predict_proba(X) - (y[:, None] == model.classes_)).sum(axis=1).mean()


def rare_class(rng, options, has_stack, n_features=5, shift=10):
    """A class of 1% that stands apart, beside two that overlap"""
    X = rng.normal(size=(6500, n_features))
    y = (X[:, 0] + 2 * rng.normal(size=6500) > 0).astype(int)
    y[::100], X[::100, -1] = 2, X[::100, -1] + shift
    for name, model in classifiers(
        options, has_stack, **{"pool_size=96": {"pool_size": 96, "alpha": np.inf}}
    ):
        recall = np.mean(model.fit(X[:1500], y[:1500]).predict(X[1500::100]) == 2)
        yield name, {"Its recall": recall, "Brier score": brier(model, X[1500:], y[1500:])}


def rare_class_in_more_columns(rng, options, has_stack):
    """The same among 20 features, and half as far apart"""
    return rare_class(rng, options, has_stack, 20, 5)


def rare_subgroup(rng, options, has_stack, step=100):
    """A subgroup of 1% whose target is higher by 3 standard deviations of the noise"""
    X = rng.normal(size=(6500, 5))
    X[::step, -1] += 10
    truth = X[:, 0] / 2 + 6 * (np.arange(6500) % step == 0)
    y = truth + 2 * rng.normal(size=6500)
    for name, model in {
        PLAIN: RandomForestRegressor(**options),
        AUTO: BMMRandomForest(alpha="auto", trend=False, **options),
        "keep_distinct=False": BMMRandomForest(
            alpha="auto", trend=False, keep_distinct=False, **options
        ),
        "keep_distinct=True": BMMRandomForest(
            alpha="auto", trend=False, keep_distinct=True, **options
        ),
        **(
            {STACK: BMMStackingRegressor(random_state=options["random_state"])} if has_stack else {}
        ),
    }.items():
        predictions = model.fit(X[:1500], y[:1500]).predict(X[1500:])
        yield (
            name,
            {
                "Its bias": np.mean((predictions - truth[1500:])[::step]),
                "MSE of all rows": np.mean((predictions - y[1500:]) ** 2),
            },
        )


def copied_rows(rng, options, has_stack):
    """400 rows of y = 10 x + noise, each given twice"""
    X = rng.random((3400, 5))
    y = 10 * X[:, 0] + rng.normal(size=3400)
    twice, new = np.tile(np.arange(400), 2), slice(400, None)
    plain = RandomForestRegressor(**options).fit(X[twice], y[twice])
    yield PLAIN, {"MSE": np.mean((plain.predict(X[new]) - y[new]) ** 2)}
    models = {
        f'alpha="{own}"': BMMRandomForest(alpha=own, trend=False, **options)
        for own in ("auto", "oob")
    }
    if has_stack:
        models[STACK] = BMMStackingRegressor(random_state=options["random_state"])
    for name, model in models.items():
        model.fit(X[twice], y[twice])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*copies")
            (low, high), (mean, std) = model.predict_interval(X[new]).T, model.predict(X[new], True)
        yield (
            name,
            {
                "MSE": np.mean((mean - y[new]) ** 2),
                "Coverage at 90%": np.mean((low <= y[new]) & (y[new] <= high)),
                "Errors over return_std": np.mean(((mean - y[new]) / std) ** 2) ** 0.5,
            },
        )


def imbalanced(rng):
    X = rng.normal(size=(6500, 5))
    y = (X[:, 0] + X[:, 1] + 1.5 * rng.normal(size=6500) > 3.2).astype(int)
    return X[:1500], y[:1500], X[1500:], y[1500:]


def on_positives(model, X, y):
    p = model.predict_proba(X)[:, 1]
    return {
        "Mean probability": p.mean(),
        "Positives under 1%": np.mean(p[y == 1] < 0.01),
        "Recall": np.mean(p[y == 1] > 0.5),
    }


def class_weights(rng, options, has_stack):
    """6% positives, with class_weight={0: 1, 1: 100}"""
    X, y, *new = imbalanced(rng)
    for name, model in classifiers(options | {"class_weight": {0: 1, 1: 100}}, False):
        yield name, on_positives(model.fit(X, y), *new)


def oversampled(rng, options, has_stack, reach=0):
    """6% positives, copied at random until the classes are even"""
    X, y, *new = imbalanced(rng)
    positives = X[y == 1]
    drawn = rng.integers(len(positives), size=len(y) - 2 * len(positives))
    near = (
        NearestNeighbors().fit(positives).kneighbors()[1][drawn, rng.integers(5, size=len(drawn))]
    )
    steps = reach * rng.random((len(drawn), 1)) * (positives[near] - positives[drawn])
    X, y = np.r_[X, positives[drawn] + steps], np.r_[y, np.ones(len(drawn), dtype=int)]
    for name, model in classifiers(options, has_stack, **{'alpha="oob"': {"alpha": "oob"}}):
        yield name, on_positives(model.fit(X, y), *new)


def smote(rng, options, has_stack):
    """The same with SMOTE's near copies"""
    return oversampled(rng, options, has_stack, reach=1)


def many_classes(rng, options, has_stack):
    """30 overlapping classes of falling size"""
    sizes = 1 / np.arange(1, 31)
    shape = {"n_features": 8, "n_informative": 6, "n_redundant": 0, "n_clusters_per_class": 1}
    seed, weights = int(rng.integers(2**31)), list(sizes / sizes.sum())
    X, y = make_classification(
        6500, n_classes=30, weights=weights, class_sep=0.7, flip_y=0.3, random_state=seed, **shape
    )
    for name, model in classifiers(options, has_stack, **{"pool_size=1": {"pool_size": 1}}):
        f1 = f1_score(y[1500:], model.fit(X[:1500], y[:1500]).predict(X[1500:]), average="macro")
        yield name, {"Macro F1": f1, "Brier score": brier(model, X[1500:], y[1500:])}


CASES = (
    rare_class,
    rare_class_in_more_columns,
    rare_subgroup,
    copied_rows,
    oversampled,
    smote,
    class_weights,
    many_classes,
)


def on_seed(case, seed, n_trees, has_stack):
    options = {"n_estimators": n_trees, "random_state": seed}
    found = case(np.random.default_rng(seed), options, has_stack)
    return [{"Method": name, **figures} for name, figures in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="folder of CSV files (default: bundled data)")
    parser.add_argument("--seed", type=int, default=0, help="the search's first seed")
    parser.add_argument("--seeds", type=int, default=3, help="how many the search takes")
    parser.add_argument("--stack", action="store_true", help="judge the stacks too, which is slow")
    parser.add_argument("--skip", nargs="+", default=(), choices=("sets", "flattery", "cases"))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trees: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    sets = load_panel(arguments.data) | load_panel(arguments.data, apart="amounts")
    seeds = arguments.seed + np.arange(1 if arguments.quick else arguments.seeds)
    options = 12 if arguments.quick else 50, arguments.n_jobs, arguments.stack
    if "sets" not in arguments.skip:
        search(sets, seeds.tolist(), *options)
    if "flattery" not in arguments.skip:
        cases = flattery.CASES[:2] if arguments.quick else (*flattery.CASES, None)
        flattery.search(len(seeds) + 1, *options, cases)
    n_seeds, n_trees = (1, 8) if arguments.quick else (5, 100)
    for case in () if "cases" in arguments.skip else CASES:
        tasks = [(case, seed, n_trees, arguments.stack) for seed in range(n_seeds)]
        results = run_all(on_seed, tasks, case.__name__, arguments.n_jobs)
        by_method = pd.DataFrame([row for own in results for row in own]).groupby(
            "Method", sort=False
        )
        means, lows, highs = by_method.mean(), by_method.min(), by_method.max()
        rows = [
            [method]
            + [
                "" if np.isnan(mean) else f"{mean:.3f} ({low:.2f} to {high:.2f})"
                for mean, low, high in zip(
                    *(t.loc[method] for t in (means, lows, highs)), strict=True
                )
            ]
            for method in means.index
        ]
        print_table(case.__doc__, ["Method", *means], rows)


if __name__ == "__main__":
    main()
