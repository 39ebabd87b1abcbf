"""The reduction of scikit-learn's test error by our forest, its parts, and the alternatives."""

from functools import partial

import numpy as np
import pandas as pd
import protocol
from catboost import CatBoostRegressor
from common import print_table, save
from matplotlib.figure import Figure
from parts import alpha_alone, pooling_alone, retuned, trend_alone
from protocol import measure, quintiles_of, reductions, summary, time_ratios, timed, totals
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from sklearn_bmm import BMMBoostedForest, BMMRandomForest

LOSSES = {"MSE": ("squared_error", np.square), "MAE": ("absolute_error", np.abs)}
PLAIN, AUTO, SEARCHED = "plain forest", "trend=False", "min_samples_leaf searched"
TREND = "BMMRandomForest"
BOOSTED = "BMMBoostedForest"
QUINTILES = [f"quintile {number}" for number in range(1, 6)]
LEAF_SIZES = 1, 3, 5, 10, 20


def record(split, method, predictions, seconds=np.nan):
    """Sum the errors of one prediction for both losses, or of one for each."""
    predictions = np.broadcast_to(predictions, (len(LOSSES), len(split.y_test)))
    errors, first = predictions - split.y_test, predictions[0]
    logs = np.log1p(np.maximum([first, split.y_test], 0))
    return {
        "method": method,
        "seconds": seconds,
        **{name: LOSSES[name][1](own).sum() for name, own in zip(LOSSES, errors, strict=True)},
        **dict(zip(QUINTILES, np.bincount(split.quintiles, errors[0] ** 2, 5), strict=True)),
        "MSLE": np.square(logs[0] - logs[1]).sum(),
        "predicted": first.sum(),
        "observed": split.y_test.sum(),
    }


def beside_plain(function, split):
    """Run the plain forest first, since its predictions sort the test rows into quintiles."""
    forest = RandomForestRegressor(split.n_trees, random_state=split.seed)
    seconds = timed(forest.fit, split.X, split.y)[1]
    predictions = forest.predict(split.X_test)
    split = split._replace(quintiles=quintiles_of(predictions))
    return record(split, PLAIN, predictions, seconds), *function(split)


def compare(splits, label, arguments, **sides):
    sides = {side: partial(beside_plain, function) for side, function in sides.items()}
    return measure(splits, label, arguments, **sides)


def tuned(split, name, **params):
    """Give the record, and the model for each loss."""
    forest = BMMRandomForest(
        split.n_trees, alpha="auto", random_state=split.seed, **{"trend": False} | params
    )
    seconds = timed(forest.fit, split.X, split.y)[1]
    models = [forest, retuned(forest, split, oob_loss="absolute_error")]
    return record(split, name, [model.predict(split.X_test) for model in models], seconds), models


def boosted(split, name=BOOSTED):
    model = BMMBoostedForest(split.n_trees, random_state=split.seed)
    seconds = timed(model.fit, split.X, split.y, groups=split.groups)[1]
    low, high = model.predict_interval(split.X_test).T
    covered = np.mean((low <= split.y_test) & (split.y_test <= high))
    return record(split, name, model.predict(split.X_test), seconds) | {"covered": covered}


def headline(split):
    return boosted(split), tuned(split, TREND, trend="auto")[0]


def with_parts(split):
    auto, models = tuned(split, AUTO)
    yield from (*headline(split), auto)
    for part in (trend_alone, alpha_alone, pooling_alone):
        predictions = [part(model, split).predict(split.X_test) for model in models]
        yield record(split, part.__name__.replace("_", " "), predictions)


def on_amounts(split):
    yield from headline(split)
    forest = BMMRandomForest(split.n_trees, alpha="auto", trend="auto", random_state=split.seed)
    seconds = timed(forest.fit, split.X, np.log1p(split.y))[1]
    yield record(split, f"{TREND} on log(1 + y)", np.expm1(forest.predict(split.X_test)), seconds)


def boosters(split):
    X, y, X_test, _, seed, n_trees, *_ = split
    quick = {"iterations": n_trees} if n_trees < 100 else {}
    quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    model, seconds = timed(CatBoostRegressor(random_seed=seed, **quiet, **quick).fit, X, y)
    yield record(split, "CatBoost", model.predict(X_test), seconds)
    fits = [
        timed(HistGradientBoostingRegressor(loss=name, random_state=seed).fit, X, y)
        for name, _ in LOSSES.values()
    ]
    yield record(split, "HistGradientBoosting", [m.predict(X_test) for m, _ in fits], fits[0][1])


def peers(split):
    yield from boosters(split)
    X, y, X_test, _, seed, n_trees, *_ = split
    options = {"n_estimators": n_trees, "random_state": seed}
    fits = [
        timed(RandomForestRegressor(min_samples_leaf=size, oob_score=True, **options).fit, X, y)
        for size in LEAF_SIZES
    ]
    forests, seconds = zip(*fits, strict=True)
    best = [
        forests[np.argmin([loss(forest.oob_prediction_ - y).sum() for forest in forests])]
        for _, loss in LOSSES.values()
    ]
    yield record(split, SEARCHED, [forest.predict(X_test) for forest in best], sum(seconds))


def on_grouped_split(split):
    records = []
    for name, groups in (f"{TREND}, no groups", None), (f"{TREND}, with groups", split.groups):
        forest = BMMRandomForest(split.n_trees, random_state=split.seed)
        seconds = timed(forest.fit, split.X, split.y, groups=groups)[1]
        records.append(record(split, name, forest.predict(split.X_test), seconds))
    return [*records, boosted(split, f"{BOOSTED}, with groups")]


def worst_quintiles(records):
    """Give the highest ratio of a quintile's MSE to the plain forest's, by set and method.

    A quintile that the forest gets right but for rounding has no ratio.
    """
    tables = [totals(records, quintile) for quintile in QUINTILES]
    rounding = 1e-12 * sum(tables)[PLAIN]
    ratios = [t.div(t[PLAIN].where(t[PLAIN] > rounding), axis=0) for t in tables]
    return pd.concat(ratios).groupby("set").max()


def report(records, label):
    gains = {loss: reductions(records, loss, PLAIN) for loss in LOSSES}
    times, quintiles = time_ratios(records, "seconds", PLAIN), worst_quintiles(records).max()
    rows = [
        [m, *summary(gains["MSE"][m]), f"{quintiles[m]:.2f}", *summary(gains["MAE"][m]), times[m]]
        for m in gains["MSE"]
    ]
    header = "MSE: mean", "median", "worst", "Worst quintile", "MAE: mean", "median", "worst"
    print_table(f"Reduction in test error, %, {label}", ["Method", *header, "Fit time"], rows)
    if BOOSTED in gains["MSE"]:
        lead = gains["MSE"][BOOSTED] - gains["MSE"][TREND]
        coverage = records[records["method"] == BOOSTED].groupby("set")["covered"].mean()
        print(f"\n{BOOSTED}: least lead over our forest {lead.min():+.1f} ({lead.idxmin()})")
        print(f"Its coverage at 90%: mean {coverage.mean():.3f}, lowest {coverage.min():.3f}")
    return gains


def report_amounts(records):
    mse, logs = report(records, "amounts")["MSE"], reductions(records, "MSLE", PLAIN)
    shares = totals(records, "predicted") / totals(records, "observed")
    rows = [
        [method, *summary(logs[method]), *(f"{v:.2f}" for v in shares[method].quantile([0.5, 0]))]
        for method in logs
    ]
    header = "Method", "MSLE: mean", "median", "worst", "Predicted total: median", "lowest"
    print_table("Amounts, on the scale of logarithms and in total", header, rows)
    report_each_set("MSE on each of the amounts", {method: (mse, method) for method in mse})


def report_each_set(title, columns):
    table = pd.DataFrame(
        {name: own[method] for name, (own, method) in columns.items() if method in own}
    )
    rows = [[name, *(f"{value:+.1f}" for value in row)] for name, row in table.iterrows()]
    print_table(title, ["Set", *table], rows)


def report_groups(records):
    gains, times = reductions(records, "MSE", PLAIN), time_ratios(records, "seconds", PLAIN)
    rows = [[method, *(f"{v:+.1f}" for v in gains[method]), times[method]] for method in gains]
    print_table("Reduction in MSE on new groups, %", ["Method", *gains.index, "Fit time"], rows)


def plot(gains):
    names = gains["MSE"].sort_values(TREND).index
    figure = Figure((9, 1.6 + 0.17 * len(names)), layout="constrained")
    for ax, loss in zip(figure.subplots(1, 2, sharey=True), LOSSES, strict=True):
        table = gains[loss].loc[names].clip(lower=-30)
        ax.barh(names, table[TREND], color="#6baed6", label=TREND)
        for peer, marker, colour in ((BOOSTED, "|", "navy"), ("CatBoost", ".", "C3")):
            if peer in table:
                ax.plot(table[peer], names, marker, color=colour, markersize=5, label=peer)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.margins(y=0.01)
        ax.tick_params(axis="y", labelsize=8)
        ax.set(title=loss, xlabel="Error reduction, % (cut at -30)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data, classes=False)
    splits = protocol.panel_splits(sets, arguments)
    gains = report(compare(splits, "sets", arguments, ours=with_parts, peers=peers), "all sets")
    mse = gains["MSE"]
    if TREND in mse:
        columns = {
            "MSE": (mse, TREND),
            "without the trend": (mse, AUTO),
            BOOSTED: (mse, BOOSTED),
            "CatBoost": (mse, "CatBoost"),
            "MAE": (gains["MAE"], TREND),
        }
        report_each_set(f"Each set, with {TREND}", columns)
        save(plot(gains), arguments.out, "accuracy")
    if amounts := protocol.load_panel(arguments.data, apart="amounts"):
        splits = protocol.panel_splits(amounts, arguments)
        report_amounts(compare(splits, "amounts", arguments, ours=on_amounts, peers=boosters))
    grouped = protocol.grouped_splits(sets, arguments)
    if (records := compare(grouped, "grouped", arguments, ours=on_grouped_split)) is not None:
        report_groups(records)


if __name__ == "__main__":
    main()
