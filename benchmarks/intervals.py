"""Pinball loss of the quantiles, and coverage and score of the intervals, beside alternatives."""

import warnings

import numpy as np
import protocol
from common import print_table
from mapie.regression import SplitConformalRegressor
from protocol import Split, measure, time_ratios, timed, totals
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import RandomForestRegressor

from sklearn_bmm import BMMBoostedForest, BMMRandomForest

LEVELS = np.array([0.5, 0.8, 0.9, 0.95])
# The median, and then each level's lower and upper end. The pinball loss leaves out the last two.
QUANTILES = np.r_[0.5, np.column_stack([1 - LEVELS, 1 + LEVELS]).ravel() / 2]
FOREST, BOOSTED, QUANTILE_FOREST = "BMMRandomForest", "BMMBoostedForest", "quantile-forest"


def pinball(y, quantiles):
    errors, levels = y[:, None] - quantiles[:, :-2], QUANTILES[:-2]
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1).sum()


def records(split, method, quantiles, fit_seconds=np.nan, seconds=np.nan, **others):
    """Sum over the test rows; ``quantiles`` has a column for each of QUANTILES."""
    y = split.y_test
    for level, low, high in zip(LEVELS, quantiles.T[1::2], quantiles.T[2::2], strict=True):
        misses, width = np.maximum(0, np.maximum(low - y, y - high)), (high - low).sum()
        yield {
            "method": method,
            "level": level,
            "rows": len(y),
            "covered": np.sum(misses == 0),
            "width": width,
            "score": width + 2 / (1 - level) * misses.sum(),
            "pinball": pinball(y, quantiles),
            "median's error": np.abs(quantiles[:, 0] - y).sum(),
            "positive medians": np.sum(quantiles[:, 0] > 0),
            "fit": fit_seconds,
            "predict": seconds,
            **others,
        }


def forest(split, name, groups=None, kind=BMMRandomForest):
    model = kind(split.n_trees, random_state=split.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (held-out rows|targets' total)")
        fit_seconds = timed(model.fit, split.X, split.y, groups=groups)[1]
        quantiles = model.predict_quantiles(split.X_test, QUANTILES)
        seconds = timed(model.predict_interval, split.X_test)[1]
    error = {"predict's error": np.abs(model.predict(split.X_test) - split.y_test).sum()}
    return records(split, name, quantiles, fit_seconds, seconds, **error)


def quantile_forest(split, name, **params):
    model = RandomForestQuantileRegressor(split.n_trees, random_state=split.seed, **params)
    fit_seconds = timed(model.fit, split.X, split.y)[1]
    seconds = timed(model.predict, split.X_test, [0.05, 0.95])[1]
    return records(split, name, model.predict(split.X_test, list(QUANTILES)), fit_seconds, seconds)


def split_conformal(split):
    """Calibrate on a quarter of the training rows, and on no fewer than the 95% level needs."""
    X, y, n = split.X, split.y, max(21, len(split.y) // 4)
    model = RandomForestRegressor(split.n_trees, random_state=split.seed)
    conformal = SplitConformalRegressor(model, confidence_level=list(LEVELS), prefit=False)
    fit_seconds = timed(lambda: conformal.fit(X[n:], y[n:]).conformalize(X[:n], y[:n]))[1]
    (points, bounds), seconds = timed(conformal.predict_interval, split.X_test)
    quantiles = np.c_[points, bounds.swapaxes(1, 2).reshape(len(points), -1)]
    return records(split, "split conformal", quantiles, fit_seconds, seconds)


def ours(split):
    yield from forest(split, FOREST, split.groups)
    yield from forest(split, BOOSTED, split.groups, BMMBoostedForest)
    if split.groups is not None:
        yield from forest(split, f"{FOREST}, no groups")
    yield from quantile_forest(split, QUANTILE_FOREST)


def peers(split):
    yield from quantile_forest(split, QUANTILE_FOREST)
    leaves = {"min_samples_leaf": 5, "max_samples_leaf": None}
    yield from quantile_forest(split, f"{QUANTILE_FOREST}, leaves of 5", **leaves)
    yield from split_conformal(split)


def awkward_splits(arguments):
    """Three targets whose shape is far from normal. The test targets are clean."""
    n, n_trees = (100, 15) if arguments.quick else (1000, 100)
    for seed in range(arguments.seed, arguments.seed + (1 if arguments.quick else 5)):
        rng = np.random.default_rng(seed)
        X, (noise, chance) = rng.random((3 * n, 5)), (rng.normal(size=3 * n), rng.random(3 * n))
        is_wrong = (chance < 0.02) & (np.arange(3 * n) < n)
        for name, y in {
            "2% wrong by 1,000": 10 * X[:, 0] + noise + 1000 * is_wrong,
            "65 to 85% zeros": (chance < 0.15 + 0.2 * X[:, 0]) * np.exp(X[:, 1] + noise / 2),
            "two modes": np.where(chance < 0.5, -1, 1) * (2 + 3 * X[:, 0]) + noise / 2,
        }.items():
            yield name, Split(X[:n], y[:n], X[n:], y[n:], seed, n_trees)


def per_row(records, column):
    return totals(records, column) / totals(records, "rows")


def ratios(records, column):
    """Give each method's total over quantile-forest's, by set."""
    table = totals(records, column)
    table = table[(table > 0).all(axis=1)]  # an interval of no width has no ratio
    return table.div(table[QUANTILE_FOREST], axis=0)


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def report(records):
    losses = ratios(records, "pinball")
    times = [time_ratios(records, column, QUANTILE_FOREST) for column in ("fit", "predict")]
    rows = [
        [method, f"{geometric_mean(own):.3f}", f"{own.max():.2f}", *(t[method] for t in times)]
        for method, own in losses.items()
    ]
    header = "Method", "Pinball loss", "on the worst set", "Fit time", "Time for intervals"
    print_table("Over quantile-forest's", header, rows)

    rows = []
    for level, own in records.groupby("level"):
        width, score = (geometric_mean(ratios(own, column)) for column in ("width", "score"))
        for method, column in per_row(own, "covered").items():
            figures = column.mean(), column.min(), column.max(), width[method], score[method]
            rows.append([f"{level:.0%}", method, *(f"{figure:.3f}" for figure in figures)])
    header = "Level", "Method", "Coverage: mean", "lowest", "highest", "Width", "Interval score"
    print_table("Width and score over quantile-forest's", header, rows)


def report_coverage(records, title):
    table = per_row(records[records["level"] == 0.9], "covered")
    rows = [[name, *(f"{value:.3f}" for value in row)] for name, row in table.iterrows()]
    print_table(title, ["Set", *table], rows)


def report_awkward(records):
    columns = "pinball", "median's error", "predict's error", "positive medians"
    tables = [per_row(records, column) for column in columns]
    rows = [
        [name, method, *(f"{table[method][name]:.3f}".replace("nan", "") for table in tables)]
        for name in tables[0].index
        for method in tables[0]
    ]
    header = (
        "Target",
        "Method",
        "Pinball loss",
        "MAE of the median",
        "of predict",
        "Medians above 0",
    )
    print_table("Awkward targets", header, rows)


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data, classes=False)
    splits = protocol.panel_splits(sets, arguments)
    records = measure(splits, "intervals", arguments, ours=ours, peers=peers)
    report(records)
    report_coverage(records[records["side"] == records["side"].iloc[0]], "Coverage at 90%")
    grouped = protocol.grouped_splits(sets, arguments)
    records = measure(grouped, "grouped_intervals", arguments, ours=ours, peers=peers)
    report_coverage(records, "Coverage at 90% on new groups")
    if arguments.only != "peers":
        if amounts := protocol.load_panel(arguments.data, apart="amounts"):
            splits = protocol.panel_splits(amounts, arguments)
            report(measure(splits, "amount_intervals", arguments, ours=ours))
        report_awkward(measure(list(awkward_splits(arguments)), "awkward", arguments, ours=ours))


if __name__ == "__main__":
    main()
