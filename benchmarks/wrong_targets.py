"""What wrong training targets cost, and how well they are found, beside the alternatives."""

import os
import warnings

import numpy as np
import pandas as pd
import protocol
from common import print_table, run_all
from parts import retuned
from protocol import measure, time_ratios, timed, totals
from quantile_forest import RandomForestQuantileRegressor
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import average_precision_score

from sklearn_bmm import BMMInlierRegressor, BMMRandomForest

RIGHT, FOREST, INLIERS = "our forest on right targets", "our forest", "BMMInlierRegressor"
AIR_CODE = -200
# The share of the training targets, and what becomes of them.
FAULTS = {
    "Right": (0, lambda y, rows, rng: y[rows]),
    "5% multiplied by ten": (0.05, lambda y, rows, rng: 10 * y[rows]),
    "3% set to a code": (0.03, lambda y, rows, rng: y.mean() - 100 * y.std()),
    "10% replaced by another row's": (0.1, lambda y, rows, rng: rng.choice(y, len(rows))),
}


def with_each_fault(split):
    for fault, (share, change) in FAULTS.items():
        y, rng = split.y.copy(), np.random.default_rng([split.seed, 1])
        rows = rng.choice(len(y), round(share * len(y)), replace=False)
        y[rows] = change(split.y, rows, rng)
        yield fault, split._replace(y=y), y != split.y


def forest_for(split):
    return BMMRandomForest(split.n_trees, random_state=split.seed)


def record(split, method, model, seconds=np.nan, **others):
    predictions = model.predict(split.X_test)
    error = np.square(predictions - split.y_test).sum()
    sums = {"MSE": error, "predicted": predictions.sum(), "observed": split.y_test.sum()}
    return {"method": method, "seconds": seconds, **sums, **others}


def findings(is_wrong, scores, is_dropped):
    precision = average_precision_score(is_wrong, scores) if is_wrong.any() else np.nan
    return {"precision": precision, "dropped": np.mean(is_dropped)}


def compared(split, is_wrong):
    forest, seconds = timed(forest_for(split).fit, split.X, split.y)
    yield record(split, FOREST, forest, seconds)
    absolute = retuned(forest, split, oob_loss="absolute_error")
    yield record(split, 'with oob_loss="absolute_error"', absolute)
    model = BMMInlierRegressor(forest_for(split), random_state=split.seed)
    seconds = timed(model.fit, split.X, split.y)[1]
    found = findings(is_wrong, model.outlier_scores_, ~model.inlier_mask_)
    low, high = model.predict_interval(split.X_test).T
    covered = np.mean((low <= split.y_test) & (split.y_test <= high))
    yield record(split, INLIERS, model, seconds, covered=covered, **found)
    leaves = {"min_samples_leaf": 5, "max_samples_leaf": None}
    median = RandomForestQuantileRegressor(split.n_trees, random_state=split.seed, **leaves)
    yield record(split, "quantile-forest, median", *timed(median.fit, split.X, split.y))


def ours(split):
    for fault, faulty, is_wrong in with_each_fault(split):
        yield from (own | {"fault": fault} for own in compared(faulty, is_wrong))


def peers(split):
    from cleanlab.regression.learn import CleanLearning

    forest, reference = timed(forest_for(split).fit, split.X, split.y)
    for fault, faulty, is_wrong in with_each_fault(split):
        booster = HistGradientBoostingRegressor(max_iter=split.n_trees, random_state=split.seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model, seconds = timed(CleanLearning(booster, seed=split.seed).fit, split.X, faulty.y)
        issues = model.get_label_issues()
        found = findings(is_wrong, -issues["label_quality"], issues["is_label_issue"])
        yield record(split, "CleanLearning", model, seconds, fault=fault, **found)
        yield record(split, RIGHT, forest, reference, fault=fault)


def report(records):
    """Each side has its own splits, and so its own reference."""
    rows = []
    for fault in FAULTS:
        for side, own in records.groupby("side"):
            reference = FOREST if side == "ours" else RIGHT
            right = totals(own[own["fault"] == "Right"], "MSE")[reference]
            own = own[own["fault"] == fault]
            times, means = time_ratios(own, "seconds", reference), own.groupby("method")
            for method, errors in totals(own, "MSE").drop(columns=RIGHT, errors="ignore").items():
                by_set = means.get_group(method).groupby("set")[["dropped", "precision"]].mean()
                dropped, precision = by_set.mean()
                ratios = [f"{v:.2f}" for v in (errors / right).quantile([0.5, 0.9, 1])]
                found = [
                    f"{dropped:.1%}".replace("nan%", ""),
                    f"{precision:.2f}".replace("nan", ""),
                ]
                rows.append([fault, method, *ratios, *found, times[method]])
    header = "MSE: median set", "90th percentile", "worst", "Dropped", "Average precision"
    print_table(
        "Over our forest's on right targets", ["Targets", "Method", *header, "Fit time"], rows
    )


def report_tails(records, sets):
    right = records[records["fault"] == "Right"]
    shares, errors = totals(right, "predicted") / totals(right, "observed"), totals(right, "MSE")
    means = right[right["method"] == INLIERS].groupby("set")[["dropped", "covered"]].mean()
    ratios, rows = errors[INLIERS] / errors[FOREST], []
    for name, (dropped, covered) in means.iterrows():
        has_total = sets[name][1].min() >= 0  # that of centred targets means nothing
        sums = [f"{share:.2f}" * int(has_total) for share in shares.loc[name, [FOREST, INLIERS]]]
        if dropped > 0.02 or ratios[name] > 1.1:
            rows.append([name, f"{dropped:.1%}", f"{ratios[name]:.2f}", *sums, f"{covered:.2f}"])
    header = "Set", "Dropped", "MSE", "Predicted total: our forest", INLIERS, "Coverage at 90%"
    print_table("Right targets that are dropped", header, rows)


def on_real_codes(split):
    is_right, tested = split.y != AIR_CODE, split.y_test != AIR_CODE
    split = split._replace(X_test=split.X_test[tested], y_test=split.y_test[tested])
    yield record(split, RIGHT, forest_for(split).fit(split.X[is_right], split.y[is_right]))
    yield from compared(split, ~is_right)


def report_real_codes(records):
    errors = totals(records, "MSE")
    ratios = errors.div(errors.pop(RIGHT), axis=0)
    rows = [[method, *(f"{v:,.2f}" for v in own)] for method, own in ratios.items()]
    print_table(
        "Real codes: MSE over a fit with those rows removed", ["Method", *ratios.index], rows
    )


def odd_rows(X, y):
    """Give data whose first 20 rows are odd."""
    is_odd, copies = np.arange(len(y)) < 20, np.r_[np.arange(20) // 10, 20 : len(y)]
    order = np.argsort(X[:, 0])
    yield "Two wrong rows, ten copies of each", X[copies], (y + 30 * is_odd)[copies]
    yield "A code, at one end of a feature", X[order], np.where(is_odd, -999, y[order])
    yield "Ten times too high, at one end of a feature", X[order], y[order] * (1 + 9 * is_odd)
    yield "A subgroup with a feature of its own, rightly higher", np.c_[X, is_odd], y + 30 * is_odd
    yield "The same, with no feature to tell it by", X, y + 30 * is_odd


def on_odd_rows(seed, n_rows):
    found = []
    for name, X, y in odd_rows(*make_friedman1(n_rows, n_features=5, noise=1, random_state=seed)):
        kept = (
            BMMInlierRegressor(BMMRandomForest(1, alpha=1), random_state=seed)
            .fit(X, y)
            .inlier_mask_
        )
        found.append((name, 1 - kept[:20].mean(), 1 - kept[20:].mean()))
    return found


def report_odd_rows(arguments):
    tasks = [(0, 60)] if arguments.quick else [(arguments.seed + k, 1000) for k in range(5)]
    found = run_all(on_odd_rows, tasks, "odd rows", arguments.n_jobs)
    means = pd.DataFrame([row for own in found for row in own]).groupby(0, sort=False).mean()
    rows = [[name, *(f"{share:.1%}" for share in row)] for name, row in means.iterrows()]
    print_table("20 odd rows", ["They are", "Dropped of them", "of the others"], rows)


def main():
    os.environ["PYTHONWARNINGS"] = f"ignore:{INLIERS} dropped"  # in the workers too
    warnings.filterwarnings("ignore", f"{INLIERS} dropped")
    arguments = protocol.parse_arguments(__doc__)
    sets, first = protocol.load_panel(arguments.data), arguments.seed
    splits = protocol.panel_splits(sets, arguments)
    # CleanLearning fits its model dozens of times, so it gets one split.
    sides = [
        measure(splits, "wrong", arguments, ours=ours),
        measure(
            [pair for pair in splits if pair[1].seed == first], "wrong", arguments, peers=peers
        ),
    ]
    report(pd.concat(sides))
    if arguments.only != "peers":
        report_tails(sides[0], sets)
        if real := protocol.panel_splits(
            protocol.load_panel(arguments.data, apart="wrong"), arguments
        ):
            report_real_codes(measure(real, "codes", arguments, ours=on_real_codes))
        report_odd_rows(arguments)


if __name__ == "__main__":
    main()
