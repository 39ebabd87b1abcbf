"""The reduction of scikit-learn's test error by our forest, its parts, and the alternatives."""

import numpy as np
import pandas as pd
import protocol
from catboost import CatBoostRegressor
from common import print_table, save
from matplotlib.figure import Figure
from parts import alpha_alone, pooling_alone, retuned, trend_alone
from protocol import measure, reductions, summary, time_ratios, timed
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from sklearn_bmm import BMMRandomForest

LOSSES = {"MSE": ("squared_error", np.square), "MAE": ("absolute_error", np.abs)}
PLAIN, AUTO, SEARCHED = "plain forest", 'alpha="auto"', "min_samples_leaf searched"
TREND = f"{AUTO}, trend=True"
LEAF_SIZES = 1, 3, 5, 10, 20


def record(split, method, predictions, seconds=np.nan):
    """Sum the errors of one prediction for both losses, or of one for each."""
    predictions = np.broadcast_to(predictions, (len(LOSSES), len(split.y_test)))
    errors = zip(LOSSES.items(), predictions - split.y_test, strict=True)
    totals = {name: loss(error).sum() for (name, (_, loss)), error in errors}
    return {"method": method, "seconds": seconds, **totals}


def plain_record(split):
    forest = RandomForestRegressor(split.n_trees, random_state=split.seed)
    seconds = timed(forest.fit, split.X, split.y)[1]
    return record(split, PLAIN, forest.predict(split.X_test), seconds)


def tuned(split, name, **params):
    """Give the record, and the model for each loss."""
    forest = BMMRandomForest(split.n_trees, alpha="auto", random_state=split.seed, **params)
    seconds = timed(forest.fit, split.X, split.y)[1]
    models = [forest, retuned(forest, split, oob_loss="absolute_error")]
    return record(split, name, [model.predict(split.X_test) for model in models], seconds), models


def headline(split):
    return plain_record(split), tuned(split, TREND, trend=True)[0], tuned(split, AUTO)[0]


def ours(split):
    auto, models = tuned(split, AUTO)
    yield from (plain_record(split), tuned(split, TREND, trend=True)[0], auto)
    for part in (trend_alone, alpha_alone, pooling_alone):
        predictions = [part(model, split).predict(split.X_test) for model in models]
        yield record(split, part.__name__.replace("_", " "), predictions)


def boosters(split):
    X, y, X_test, _, seed, n_trees, _ = split
    yield plain_record(split)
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
    X, y, X_test, _, seed, n_trees, _ = split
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

    forest = RandomForestQuantileRegressor(min_samples_leaf=5, max_samples_leaf=None, **options)
    seconds = timed(forest.fit, X, y)[1]
    for name, quantile in (("mean", "mean"), ("median", 0.5)):
        yield record(split, f"quantile-forest, {name}", forest.predict(X_test, quantile), seconds)


def on_grouped_split(split):
    records = [plain_record(split)]
    for name, trend, groups in [
        (f"{AUTO}, no groups", False, None),
        (f"{AUTO}, with groups", False, split.groups),
        (f"{TREND}, no groups", True, None),
        (f"{TREND}, with groups", True, split.groups),
    ]:
        forest = BMMRandomForest(split.n_trees, alpha="auto", trend=trend, random_state=split.seed)
        seconds = timed(forest.fit, split.X, split.y, groups=groups)[1]
        records.append(record(split, name, forest.predict(split.X_test), seconds))
    return records


def report(records, label):
    gains = {loss: reductions(records, loss, PLAIN) for loss in LOSSES}
    times = time_ratios(records, "seconds", PLAIN)
    rows = [
        [method, *summary(gains["MSE"][method]), *summary(gains["MAE"][method]), times[method]]
        for method in gains["MSE"]
    ]
    header = "Method", "MSE: mean", "median", "worst", "MAE: mean", "median", "worst", "Fit time"
    print_table(f"Reduction in test error, %, {label}", header, rows)
    return gains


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
    panels = ("MSE", "clean"), ("MAE", "clean"), ("MSE", "corrupted")
    names = gains["clean"]["MSE"].sort_values(TREND).index
    figure = Figure((11, 1.6 + 0.17 * len(names)), layout="constrained")
    for ax, (loss, label) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        table = gains[label][loss].loc[names].clip(lower=-30)
        ax.barh(names, table[TREND], color="#6baed6", label=TREND)
        for peer, marker, colour in (
            (AUTO, "|", "navy"),
            (SEARCHED, "x", "C3"),
            ("CatBoost", ".", "0.3"),
        ):
            if peer in table:
                ax.plot(table[peer], names, marker, color=colour, markersize=5, label=peer)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.margins(y=0.01)
        ax.tick_params(axis="y", labelsize=8)
        ax.set(title=f"{loss}, {label} targets", xlabel="Error reduction, % (cut at -30)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data, classes=False)
    clean = protocol.panel_splits(sets, arguments)
    cases = {"clean": clean, "corrupted": [(name, protocol.corrupted(s)) for name, s in clean]}
    gains = {
        label: report(measure(splits, label, arguments, ours=ours, peers=peers), f"{label} targets")
        for label, splits in cases.items()
    }
    mse = gains["clean"]["MSE"]
    if TREND in mse:
        columns = {
            "MSE": (mse, TREND),
            "without the trend": (mse, AUTO),
            "CatBoost": (mse, "CatBoost"),
            "MAE": (gains["clean"]["MAE"], TREND),
            "Corrupted MSE": (gains["corrupted"]["MSE"], TREND),
        }
        report_each_set(f"Each set, with {TREND}", columns)
        save(plot(gains), arguments.out, "accuracy")
    if large := protocol.large_splits(sets, arguments):
        records = measure(large, "large", arguments, ours=headline, peers=boosters)
        mse = report(records, "10,000 training rows")["MSE"]
        report_each_set("MSE at 10,000 training rows", {method: (mse, method) for method in mse})
    grouped = protocol.grouped_splits(sets, arguments)
    if (records := measure(grouped, "grouped", arguments, ours=on_grouped_split)) is not None:
        report_groups(records)


if __name__ == "__main__":
    main()
