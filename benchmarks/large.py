"""BMMBoostedForest on large tables, beside the forests and two boosters: error, time and memory."""

from functools import partial

import numpy as np
import protocol
from catboost import CatBoostRegressor
from common import output_of, print_table, save
from matplotlib.figure import Figure
from protocol import measure, reductions, timed, totals
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from threadpoolctl import threadpool_limits

from sklearn_bmm import BMMBoostedForest, BMMRandomForest, warm_up

PLAIN = "RandomForestRegressor"
BOOSTED = "BMMBoostedForest"
FEWER_ROWS = 500, 2000, 8000
SCALING = """
import resource, time
from sklearn.datasets import make_friedman1
from sklearn_bmm import BMMBoostedForest, warm_up
warm_up()
X, y = make_friedman1({n_rows}, noise=1.0, random_state=0)
start = time.perf_counter()
BMMBoostedForest({n_trees}, random_state=0).fit(X, y)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def models(split):
    options = {"n_estimators": split.n_trees, "random_state": split.seed}
    quick = {"iterations": split.n_trees} if split.n_trees < 100 else {}
    quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return {
        PLAIN: RandomForestRegressor(**options),
        "BMMRandomForest": BMMRandomForest(**options),
        BOOSTED: BMMBoostedForest(**options),
        "CatBoost": CatBoostRegressor(random_seed=split.seed, **quiet, **quick),
        "HistGradientBoosting": HistGradientBoostingRegressor(random_state=split.seed),
    }


def on_split(split, n_predicted=0):
    warm_up()
    for method, model in models(split).items():
        with threadpool_limits(1):
            record = {"method": method, "rows": len(split.y)}
            record["fit"] = timed(model.fit, split.X, split.y)[1]
            record["MSE"] = np.square(model.predict(split.X_test) - split.y_test).sum()
            if n_predicted:
                many = np.resize(split.X_test, (n_predicted, split.X.shape[1]))
                record["predict"] = timed(model.predict, many)[1]
        if method == BOOSTED:
            low, high = model.predict_interval(split.X_test).T
            record["covered"] = np.mean((low <= split.y_test) & (split.y_test <= high))
        yield record


def report(records):
    gains = reductions(records, "MSE", PLAIN)
    fits, predictions = (totals(records, column) for column in ("fit", "predict"))
    rows = [
        [
            method,
            *(f"{gain:+.1f}" for gain in (*gains[method], gains[method].mean())),
            *(f"{(times[method] / times[PLAIN]).median():.2f}" for times in (fits, predictions)),
        ]
        for method in gains
    ]
    header = ["Method", *gains.index, "Mean", "Fit time", "Predict time"]
    print_table(
        "Reduction in MSE, %, and time over the plain forest's on the median set", header, rows
    )
    coverage = totals(records, "covered")[BOOSTED]
    rows = [
        [
            name,
            f"{coverage[name]:.3f}",
            *(f"{t[BOOSTED][name] / t[PLAIN][name]:.2f}" for t in (fits, predictions)),
        ]
        for name in gains.index
    ]
    print_table(BOOSTED, ["Set", "Coverage at 90%", "Fit time", "Predict time"], rows)


def plot(by_size):
    """Take the records of each number of training rows."""
    gains = [reductions(records, "MSE", PLAIN) for records in by_size]
    sizes = [records.groupby("set")["rows"].first() for records in by_size]
    names = gains[0].index
    figure = Figure((2.4 * len(names) + 1, 3.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for method in gains[0]:
            curve = [size[name] for size in sizes], [gain[method][name] for gain in gains]
            ax.semilogx(*curve, "o-", label=method, markersize=3, linewidth=1 + (method == BOOSTED))
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(title=name, xlabel="Training rows")
    figure.axes[0].set_ylabel("MSE below the plain forest's, %")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def report_scaling(quick):
    """Each fit has a process of its own, whose peak memory includes the data and the libraries."""
    rows = []
    for n_rows in (100,) if quick else (10_000, 100_000, 1_000_000):
        program = SCALING.format(n_rows=n_rows, n_trees=15 if quick else 100)
        seconds, mib = map(float, output_of(program).split())
        rows.append([f"{n_rows:,}", f"{seconds:.1f}", f"{mib:.0f}"])
    print_table(f"{BOOSTED} on make_friedman1", ["Rows", "Seconds to fit", "Peak MiB"], rows)


def main():
    arguments = protocol.parse_arguments(__doc__)
    splits = [
        (name, protocol.large_split(X, y, arguments.seed, arguments.quick))
        for name, (X, y) in protocol.load_large_panel(arguments.data).items()
    ]
    if splits:
        timing = partial(on_split, n_predicted=100 if arguments.quick else 100_000)
        whole = measure(splits, "large_panel", arguments, ours=timing)
        report(whole)
        by_size = []
        for n_rows in (30,) if arguments.quick else FEWER_ROWS:
            fewer = [(name, s._replace(X=s.X[:n_rows], y=s.y[:n_rows])) for name, s in splits]
            by_size.append(measure(fewer, f"large_panel_{n_rows}", arguments, ours=on_split))
        save(plot([*by_size, whole]), arguments.out, "large")
    report_scaling(arguments.quick)


if __name__ == "__main__":
    main()
