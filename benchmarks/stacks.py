"""How a stack's time and memory grow with the rows, and what stopping on a scored fold costs."""

import argparse
import json

import numpy as np
from common import output_of, print_machine, print_table
from sklearn.datasets import make_friedman1

from sklearn_bmm import BMMStackingRegressor

# A process of its own, whose peak is the fit's. Linux gives that in KiB.
PROGRAM = """
import json, pickle, resource, time
from sklearn.datasets import make_friedman1
import sklearn_bmm
sklearn_bmm.warm_up()
X, y = make_friedman1({rows} + 10_000, n_features=20, noise=1.0, random_state=0)
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
before, start = peak(), time.perf_counter()
model = sklearn_bmm.BMMStackingRegressor(random_state=0).fit(X[:{rows}], y[:{rows}])
fitted, memory = time.perf_counter(), peak() - before
model.predict(X[{rows}:])
share = (time.perf_counter() - fitted) / (fitted - start)
print(json.dumps([fitted - start, memory, share, len(pickle.dumps(model)) / 2**20]))
"""


def growth(sizes):
    rows = []
    for n_rows in sizes:
        found = json.loads(output_of(PROGRAM.format(rows=n_rows), OMP_NUM_THREADS="1"))
        rows.append([f"{n_rows:,}", *(f"{value:.3g}" for value in found)])
    header = "Rows", "Fit, s", "Memory, MiB", "Predicting 10,000 rows over the fit", "Pickle, MiB"
    print_table("The default stack on one core", header, rows)


def flattery(n_rows, n_seeds):
    """On pure noise no model beats the mean, so a held-out loss below the mean's is flattery."""
    rows = []
    for part in ("boosting", "kernel", "net"):
        ratios = []
        for seed in range(n_seeds):
            X = make_friedman1(n_rows + 4000, random_state=seed)[0]
            y = np.random.default_rng(seed).normal(size=len(X))
            model = BMMStackingRegressor([part], random_state=seed).fit(X[:n_rows], y[:n_rows])
            held_out = model.leaderboard_["loss"][-1] / y[:n_rows].var()
            ratios.append([held_out, 1 - model.score(X[n_rows:], y[n_rows:])])
        rows.append([part, *(f"{ratio:.3f}" for ratio in np.mean(ratios, axis=0))])
    print_table(
        f"MSE over the variance, on {n_rows} rows of noise", ["Part", "Held out", "New rows"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few rows: checks that it runs")
    quick = parser.parse_args().quick
    print_machine()
    flattery(300, 1 if quick else 20)
    growth([400] if quick else [1300, 13_000, 130_000])


if __name__ == "__main__":
    main()
