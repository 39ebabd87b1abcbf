"""The error of shap_values against brute force, and its time beside shap's TreeExplainer.

Then stacks on raw frames, against 400 orders.
"""

from math import comb

import frame_tasks
import numpy as np
import protocol
import shap
from common import print_table
from protocol import timed
from serving import SERVED, ours
from sklearn.datasets import make_friedman1
from threadpoolctl import threadpool_limits

from sklearn_bmm import BMMRandomForest, warm_up
from sklearn_bmm.inspection import shap_values

MOST_FEATURES_FOR_BRUTE_FORCE = 10


class Stopwatch:
    """A model that adds up the time that its predictions take."""

    def __init__(self, model):
        self.model = model
        self.seconds = 0.0

    def predict(self, X):
        predictions, seconds = timed(self.model.predict, X)
        self.seconds += seconds
        return predictions


def by_brute_force(model, row, background):
    n = len(row)
    subsets = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    mixed = np.where(subsets[:, None], row, background)
    worths = model.predict(mixed.reshape(-1, n)).reshape(len(subsets), -1).mean(axis=1)
    weights = np.array([1 / (n * comb(n - 1, min(size, n - 1))) for size in subsets.sum(axis=1)])
    without = [np.flatnonzero(subsets[:, feature] == 0) for feature in range(n)]
    return [weights[s] @ (worths[s + 2**feature] - worths[s]) for feature, s in enumerate(without)]


def cases(arguments):
    """Yield a name, the data and the number of training rows."""
    for n_rows in (100,) if arguments.quick else (1000, 10_000):
        yield "Friedman 1", *make_friedman1(n_rows + 100, noise=1.0, random_state=0), n_rows
    sets = protocol.load_panel(arguments.data)
    for name in sorted({"concrete", "kin40k", "pol"} & set(sets)):
        X, y = sets[name]
        yield name, X, y, min(len(y) - 100, 10_000)


def on_case(name, X, y, n_train, arguments):
    split = protocol.split_of(X, y, n_train, arguments.seed, arguments)
    model = BMMRandomForest(split.n_trees, random_state=split.seed)
    model.fit(split.X, split.y)
    rows = split.X_test[: 2 if arguments.quick else 50]
    background = split.X[:100]
    watched = Stopwatch(model)
    result, seconds = timed(shap_values, watched, rows, background, random_state=split.seed)
    peer = timed(lambda: shap.TreeExplainer(model.ensemble_).shap_values(rows))[1]
    error = ""
    if X.shape[1] <= MOST_FEATURES_FOR_BRUTE_FORCE:
        exact = np.array([by_brute_force(model, row, background) for row in rows[:20]])
        error = f"{np.linalg.norm(result.values[:20] - exact) / np.linalg.norm(exact):.3f}"
    times = f"{seconds / peer:.2f}", f"{seconds / watched.seconds:.2f}"
    return name, f"{n_train:,}", X.shape[1], error, *times


def on_frame(table, target, kind):
    task = frame_tasks.split({"table": table, "target": target}, kind, 3000)
    model = ours("stack", kind == "regression").fit(task.X, task.y)

    def explained(**options):
        result, seconds = timed(shap_values, model, task.X_test[:20], task.X, **options)
        return result.values.reshape(*result.data.shape, -1)[..., -1], seconds

    (values, seconds), (better, _) = explained(), explained(n_permutations=400)
    reasons = [np.sort(np.argsort(-abs(own))[:, :3]) for own in (values, better)]
    error = np.linalg.norm(values - better) / np.linalg.norm(better)
    same = np.equal(*reasons).all(axis=1).mean()
    return table, f"{seconds / len(values):.2f}", f"{error:.3f}", f"{same:.2f}"


def main():
    arguments = protocol.parse_arguments(__doc__)
    warm_up()
    header = ["Set", "Rows", "Features", "Relative RMS error", "Time over TreeExplainer's"]
    with threadpool_limits(1):
        rows = (on_case(*case, arguments) for case in cases(arguments))
        print_table("shap_values at its defaults", [*header, "over its predictions'"], rows)
        if not arguments.quick:
            header = "Table", "Seconds a row", "Relative RMS error", "Same three main reasons"
            print_table("Stacks, for 20 rows", header, (on_frame(*own) for own in SERVED[:3]))


if __name__ == "__main__":
    main()
