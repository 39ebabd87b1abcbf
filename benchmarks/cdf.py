"""The probability of passing a limit: predict_cdf, beside a classifier fitted for each limit."""

import numpy as np
import protocol
from common import print_table
from sklearn.ensemble import RandomForestClassifier

from sklearn_bmm import BMMBoostedForest, BMMRandomForest

PEER = "a classifier for each limit"
PERCENTILES = 30, 60, 90


def record(split, method, probabilities):
    is_below = split.y_test[:, None] <= np.percentile(split.y, PERCENTILES)
    gaps = (probabilities - is_below).mean(axis=0)
    found = {"method": method, "splits": 1, "Brier": np.square(probabilities - is_below).mean()}
    return found | {f"gap {p}": gap for p, gap in zip(PERCENTILES, gaps, strict=True)}


def ours(split):
    options = {"n_estimators": split.n_trees, "random_state": split.seed}
    for name, model in {
        "BMMRandomForest": BMMRandomForest(**options),
        "BMMBoostedForest": BMMBoostedForest(**options),
    }.items():
        model.fit(split.X, split.y)
        yield record(
            split, name, model.predict_cdf(split.X_test, np.percentile(split.y, PERCENTILES))
        )


def peers(split):
    forest = RandomForestClassifier(split.n_trees, min_samples_leaf=5, random_state=split.seed)
    probabilities = []
    for limit in np.percentile(split.y, PERCENTILES):
        forest.fit(split.X, split.y <= limit)
        probabilities.append(forest.predict_proba(split.X_test)[:, -1])
    yield record(split, PEER, np.transpose(probabilities))


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data) | protocol.load_panel(
        arguments.data, apart="amounts"
    )
    splits = protocol.panel_splits(sets, arguments)
    records = protocol.measure(splits, "probabilities", arguments, ours=ours, peers=peers)
    brier = protocol.totals(records, "Brier")
    ratios = brier.div(brier[PEER], axis=0)
    n_splits = protocol.totals(records, "splits")
    gaps = np.max(
        [abs(protocol.totals(records, f"gap {p}") / n_splits) for p in PERCENTILES], axis=0
    )
    rows = [
        [
            name,
            f"{own.median():.2f}",
            f"{own.max():.2f} ({own.idxmax()})",
            np.sum(own > 1.08),
            f"{np.median(gap):.3f}",
            f"{gap.max():.3f} ({own.index[gap.argmax()]})",
        ]
        for (name, own), gap in zip(ratios.items(), gaps.T, strict=True)
    ]
    header = ["Method", "Brier: median", "worst", "sets above 1.08", "Gap: median", "worst"]
    title = (
        "Brier score over the classifiers', and the largest gap of mean probability and true share"
    )
    print_table(f"{title}, on {len(sets)} sets", header, rows)


if __name__ == "__main__":
    main()
