"""The classifier's probabilities against the plain forest's, its parts, and the usual repairs."""

import warnings

import numpy as np
import protocol
import sklearn
from common import print_table
from parts import alpha_alone, pooling_alone
from protocol import measure, reductions, summary, time_ratios, timed, totals
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold

from sklearn_bmm import BMMBoostedForestClassifier, BMMRandomForestClassifier

PLAIN, AUTO = "plain forest", 'alpha="auto"'
BOOSTED = "BMMBoostedForestClassifier"
LEAF_SIZES = 1, 3, 5, 10, 20
HAS_TEMPERATURE = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
CALIBRATIONS = ("sigmoid", "isotonic", "temperature")[: 3 if HAS_TEMPERATURE else 2]


def squared_errors(y, probabilities, classes):
    return np.square(probabilities - (y[:, None] == classes)).sum()


def record(split, method, model, seconds=np.nan):
    y, classes = split.y_test, np.union1d(split.y, split.y_test)
    probabilities = np.zeros((len(y), len(classes)))
    probabilities[:, np.searchsorted(classes, model.classes_)] = model.predict_proba(split.X_test)
    tested = np.flatnonzero(np.isin(classes, y))
    return {
        "method": method,
        "seconds": seconds,
        "splits": 1,
        "Brier": squared_errors(y, probabilities, classes),
        "log loss": log_loss(y, probabilities, labels=classes, normalize=False),
        "accuracy": np.mean(classes[probabilities.argmax(axis=1)] == y),
        "AUC": np.mean([roc_auc_score(y == classes[k], probabilities[:, k]) for k in tested]),
    }


def ours(split):
    X, y, options = split.X, split.y, {"n_estimators": split.n_trees, "random_state": split.seed}
    forest, seconds = timed(BMMRandomForestClassifier(**options).fit, X, y)
    return [
        record(split, PLAIN, *timed(RandomForestClassifier(**options).fit, X, y)),
        record(split, AUTO, forest, seconds),
        record(split, BOOSTED, *timed(BMMBoostedForestClassifier(**options).fit, X, y)),
        record(split, "alpha alone", alpha_alone(forest, split)),
        record(split, "pooling alone", pooling_alone(forest, split)),
    ]


def peers(split):
    options = {"n_estimators": split.n_trees, "random_state": split.seed}
    yield record(split, PLAIN, *timed(RandomForestClassifier(**options).fit, split.X, split.y))
    X, y, folds = split.X, split.y, StratifiedKFold(shuffle=True, random_state=split.seed)
    for name in CALIBRATIONS:
        forest = RandomForestClassifier(**options)
        model = CalibratedClassifierCV(forest, method=name, cv=folds, ensemble=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            if np.unique(y, return_counts=True)[1].min() < folds.n_splits:
                model.set_params(cv=list(folds.split(X, y)))  # it refuses the splitter itself
            yield record(split, f"calibrated, {name}", *timed(model.fit, X, y))
    fits = [
        timed(RandomForestClassifier(min_samples_leaf=size, oob_score=True, **options).fit, X, y)
        for size in LEAF_SIZES
    ]
    forests, seconds = zip(*fits, strict=True)
    best = min(forests, key=lambda m: squared_errors(y, m.oob_decision_function_, m.classes_))
    yield record(split, "min_samples_leaf searched", best, sum(seconds))


def main():
    arguments = protocol.parse_arguments(__doc__)
    sets = protocol.load_panel(arguments.data, classes=True)
    splits = protocol.panel_splits(sets, arguments)
    records = measure(splits, "classifiers", arguments, ours=ours, peers=peers)
    brier, log = (reductions(records, loss, PLAIN) for loss in ("Brier", "log loss"))
    rows = [[method, *summary(brier[method]), *summary(log[method])] for method in brier]
    header = "Method", "Brier: mean", "median", "worst", "Log loss: mean", "median", "worst"
    print_table("Reduction in test loss, %", header, rows)

    means = [(totals(records, c) / totals(records, "splits")).mean() for c in ("accuracy", "AUC")]
    times = time_ratios(records, "seconds", PLAIN)
    rows = [
        [method, *(f"{100 * mean[method]:.2f}" for mean in means), times[method]]
        for method in times
    ]
    print_table("Means over the sets", ["Method", "Accuracy, %", "AUC, %", "Fit time"], rows)

    for method in (AUTO, BOOSTED):
        rows = [[n, f"{brier[method][n]:+.1f}", f"{log[method][n]:+.1f}"] for n in brier.index]
        print_table(f"Each set, with {method}", ["Set", "Brier", "Log loss"], rows)


if __name__ == "__main__":
    main()
