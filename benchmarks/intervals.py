"""Coverage, width and interval score of prediction intervals, beside two alternatives."""

import warnings

import numpy as np
import protocol
from common import print_table
from mapie.regression import SplitConformalRegressor
from protocol import measure, time_ratios, timed, totals
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor

from sklearn_bmm import BMMRandomForest

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])
TAILS = np.column_stack([1 - LEVELS, 1 + LEVELS]) / 2
OURS, QUANTILE_FOREST, CONFORMAL = 'alpha="auto"', "quantile-forest", "split conformal"


def records(split, method, bounds, fit_seconds, seconds):
    """Sum over the test rows; ``bounds`` has shape (levels, rows, 2)."""
    for level, (low, high) in zip(LEVELS, np.moveaxis(bounds, 2, 1), strict=True):
        misses = np.maximum(0, np.maximum(low - split.y_test, split.y_test - high))
        width = (high - low).sum()
        yield {
            "method": method,
            "level": level,
            "rows": len(misses),
            "covered": np.sum(misses == 0),
            "width": width,
            "score": width + 2 / (1 - level) * misses.sum(),
            "fit": fit_seconds,
            "predict": seconds,
        }


def forest(split, name, groups):
    model = BMMRandomForest(split.n_trees, alpha="auto", random_state=split.seed)
    fit_seconds = timed(model.fit, split.X, split.y, groups=groups)[1]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "confidence_level=.* held-out rows")
        bounds = [model.predict_interval(split.X_test, level) for level in LEVELS]
    seconds = timed(model.predict_interval, split.X_test)[1]
    return records(split, name, bounds, fit_seconds, seconds)


def quantile_forest(split, name, **params):
    forest = RandomForestQuantileRegressor(split.n_trees, random_state=split.seed, **params)
    fit_seconds = timed(forest.fit, split.X, split.y)[1]
    bounds = forest.predict(split.X_test, list(TAILS.ravel())).reshape(-1, len(LEVELS), 2)
    seconds = timed(forest.predict, split.X_test, [0.05, 0.95])[1]
    return records(split, name, bounds.swapaxes(0, 1), fit_seconds, seconds)


def split_conformal(split):
    """Calibrate on a quarter of the training rows, and on no fewer than the 95% level needs."""
    X, y, n = split.X, split.y, max(21, len(split.y) // 4)
    forest = RandomForestRegressor(split.n_trees, random_state=split.seed)
    conformal = SplitConformalRegressor(forest, confidence_level=list(LEVELS), prefit=False)
    fit_seconds = timed(lambda: conformal.fit(X[n:], y[n:]).conformalize(X[:n], y[:n]))[1]
    (_, bounds), seconds = timed(conformal.predict_interval, split.X_test)
    return records(split, CONFORMAL, np.moveaxis(bounds, 2, 0), fit_seconds, seconds)


def ours(split):
    yield from forest(split, OURS, None)
    yield from quantile_forest(split, QUANTILE_FOREST)
    if split.groups is not None:
        yield from forest(split, f"{OURS} with groups", split.groups)


def peers(split):
    yield from quantile_forest(split, QUANTILE_FOREST)
    leaves = {"min_samples_leaf": 5, "max_samples_leaf": None}
    yield from quantile_forest(split, f"{QUANTILE_FOREST}, leaves of 5", **leaves)
    yield from split_conformal(split)


def coverage(records):
    return totals(records, "covered") / totals(records, "rows")


def ratios(records, column):
    """Give the geometric mean, over sets, of each method's total over quantile-forest's."""
    table = totals(records, column)
    table = table[(table > 0).all(axis=1)]  # an interval of no width has no ratio
    return np.exp(np.log(table.div(table[QUANTILE_FOREST], axis=0)).mean())


def report(records):
    rows = []
    for level, own in records.groupby("level"):
        covered, width, score = coverage(own), ratios(own, "width"), ratios(own, "score")
        for method, column in covered.items():
            figures = column.mean(), column.min(), column.max(), width[method], score[method]
            rows.append([f"{level:.0%}", method, *(f"{figure:.3f}" for figure in figures)])
    header = "Level", "Method", "Coverage: mean", "lowest", "highest", "Width", "Interval score"
    print_table("Width and score over quantile-forest's", header, rows)

    times = [time_ratios(records, column, QUANTILE_FOREST) for column in ("fit", "predict")]
    rows = [[method, times[0][method], times[1][method]] for method in times[0]]
    print_table("Time over quantile-forest's", ["Method", "Fit", "Intervals"], rows)


def report_coverage(records, title):
    table = coverage(records[records["level"] == 0.9])
    rows = [[name, *(f"{value:.3f}" for value in row)] for name, row in table.iterrows()]
    print_table(title, ["Set", *table], rows)


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data, classes=False)
    records = measure(
        protocol.panel_splits(sets, arguments), "intervals", arguments, ours=ours, peers=peers
    )
    report(records)
    report_coverage(records, "Coverage at 90%")
    grouped = protocol.grouped_splits(sets, arguments)
    records = measure(grouped, "grouped_intervals", arguments, ours=ours, peers=peers)
    report_coverage(records, "Coverage at 90% on new groups")


if __name__ == "__main__":
    main()
