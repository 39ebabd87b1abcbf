"""Time sklearn-bmm and its peers in turn, and print the ratios beside their targets."""

import argparse
import time
import tracemalloc
from functools import cache, partial

import numpy as np
from common import print_machine, print_table, read_csv
from quantile_forest import RandomForestQuantileRegressor
from scipy import sparse
from sklearn.datasets import load_diabetes, make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import shuffle
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest, bmm

SECTIONS = ("predict", "variants", "fit", "jobs", "aggregator", "memory")


def row(case, figure, at_most=None, at_least=None, unit=""):
    """Format a figure, given as its value in each round: the median, then the range."""
    figure = np.atleast_1d(figure)
    middle = np.median(figure)
    target = verdict = ""
    if at_most is not None:
        target, verdict = f"≤ {at_most}", "met" if middle <= at_most else "missed"
    if at_least is not None:
        target, verdict = f"≥ {at_least}", "met" if middle >= at_least else "missed"
    spread = f"{figure.min():.3g} to {figure.max():.3g}" if len(figure) > 1 else ""
    return case, f"{middle:.3g}{unit}", spread, target, verdict


def peak_mib(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


class Benchmark:
    def __init__(self, quick, rounds, real_set):
        self.shrink, self.rounds = (200, 1) if quick else (1, rounds)
        data = read_csv(real_set) if real_set else load_diabetes(return_X_y=True)
        self.real_set = shuffle(*data, random_state=0, n_samples=100 if quick else None)
        self.forest = cache(self._forest)
        self.rng = np.random.default_rng(0)

    def data(self, n_rows, seed=0):
        n_rows = n_rows if n_rows <= 500 else max(100, n_rows // self.shrink)
        return make_friedman1(n_rows, noise=1.0, random_state=seed)

    def _forest(self, n_train):
        return BMMRandomForest(random_state=0).fit(*self.data(n_train))

    def seconds(self, *functions, calls=1):
        """Run the functions in turn, so that a slow spell of the machine hits them alike."""
        times = np.empty((self.rounds + 1, len(functions)))
        for index in np.ndindex(times.shape):
            start = time.perf_counter()
            for _ in range(calls):
                functions[index[1]]()
            times[index] = (time.perf_counter() - start) / calls
        return times[1:].T  # the first round warms up

    def ratio(self, product, peer, calls=1):
        return np.divide(*self.seconds(product, peer, calls=calls))

    def predict_ratio(self, model, X, peer=None):
        peer = model.ensemble_ if peer is None else peer
        calls = 1 if len(X) > 100 or self.shrink > 1 else 30
        return self.ratio(partial(model.predict, X), partial(peer.predict, X), calls)

    def predict(self):
        cases = [
            (20_000, 100_000, 0.85),
            (500, 100_000, 1.5),
            (20_000, 100, 0.7),
            (20_000, 1, 0.15),
        ]
        for n_train, n_test, target in cases:
            ratio = self.predict_ratio(self.forest(n_train), self.data(n_test, seed=1)[0])
            yield row(f"predict {n_test:,}, trained on {n_train:,}", ratio, at_most=target)

    def variants(self):
        X, y = self.real_set
        train, test = np.array_split(np.arange(len(y)), 2)
        forest = BMMRandomForest(random_state=0).fit(X[train], y[train])
        yield row(
            f"real set: predict {len(test):,}, trained on as many",
            self.predict_ratio(forest, X[test]),
        )

        X, y = self.data(20_000)
        X_test = self.data(100_000, seed=1)[0]
        trees = self.forest(20_000).ensemble_
        for method in ("approx", "exact"):
            model = BMMEnsembleRegressor(FrozenEstimator(trees), method=method).fit(X, y)
            yield row(f'method="{method}"', self.predict_ratio(model, X_test))
        peer = RandomForestQuantileRegressor(random_state=0).fit(X, y)
        yield row("quantile-forest's median", self.predict_ratio(peer, X_test, trees))
        bag = BMMBaggingRegressor(n_estimators=100, random_state=0).fit(X, y)
        yield row(
            "bag of 100 trees, over BaggingRegressor", self.predict_ratio(bag, X_test), at_most=1.0
        )

    def fit(self):
        real = [array[:3_000] for array in self.real_set]
        cases = {
            "3,000": self.data(3_000),
            "10,000": self.data(10_000),
            f"real set, {len(real[1]):,}": real,
        }
        models = RandomForestRegressor(), BMMRandomForest(), BMMRandomForest(alpha="oob")
        for label, data in cases.items():
            fits = [partial(model.set_params(random_state=0).fit, *data) for model in models]
            peer, fixed, oob = self.seconds(*fits)
            yield row(f"fit {label}, alpha=1", fixed / peer, at_most=1.05)
            yield row(f'fit {label}, alpha="oob"', oob / peer, at_most=1.25)

    def jobs(self):
        forest = self.forest(20_000)

        def predict(X, n_jobs):
            return forest.set_params(n_jobs=n_jobs).predict(X)

        X = self.data(100_000, seed=1)[0]
        if not np.array_equal(predict(X, 2), predict(X, 1)):
            raise SystemExit("n_jobs changed the predictions")
        two, one = self.seconds(partial(predict, X, 2), partial(predict, X, 1))
        yield row("speed-up of n_jobs=2, predict 100,000", one / two, at_least=1.6)
        two, one = self.seconds(partial(predict, X[:1], 2), partial(predict, X[:1], 1), calls=200)
        yield row("speed-up of n_jobs=2, predict 1", one / two)
        draw = partial(
            bmm, self.rng.normal(size=200_000 // self.shrink), method="sample", random_state=0
        )
        yield row(
            "speed-up of n_jobs=2, draws for 200,000 values",
            self.ratio(draw, partial(draw, n_jobs=2)),
        )

    def aggregator(self):
        values = self.rng.normal(size=(100_000 // self.shrink, 100))
        weights = self.rng.dirichlet(np.ones(100), 1000)
        naive, ours, product = self.seconds(
            lambda: np.median(values @ weights.T, axis=1),
            lambda: bmm(values, axis=1, method="sample", random_state=0),
            lambda: sum((block @ weights[:500].T).size for block in np.array_split(values, 500)),
        )
        yield row(
            'speed-up of "sample" over np.median(values @ weights.T)', naive / ours, at_least=10
        )
        yield row("the same for the mirrored product alone, with no median", naive / product)
        size = (10_000 // self.shrink, 100)
        for name, sampler in [("normal", self.rng.normal), ("lognormal", self.rng.lognormal)]:
            rows = sampler(size=size)
            (seconds,) = self.seconds(partial(bmm, rows, axis=1))
            yield row(
                f'"exact", a row of 100 {name} values', 1e6 * seconds / len(rows), 100, unit=" µs"
            )
        rows = rows[: len(rows) // 10]
        (seconds,) = self.seconds(partial(bmm, rows, axis=1, alpha=0.003))
        yield row("the same lognormal row at alpha=0.003", 1e3 * seconds / len(rows), unit=" ms")
        (seconds,) = self.seconds(partial(bmm, self.rng.standard_cauchy(10**6 // self.shrink)))
        yield row('"exact", 1,000,000 Cauchy values', seconds, at_most=3, unit=" s")

    def memory(self):
        forest, X = self.forest(20_000), self.data(1_000_000, seed=1)[0]
        yield row(
            "memory, predict 1,000,000", peak_mib(partial(forest.predict, X)), 150, unit=" MiB"
        )
        ratio = self.ratio(partial(forest.predict, X), partial(forest.predict, X[: len(X) // 10]))
        yield row("time, predict 1,000,000 over 100,000", ratio)
        values = self.rng.standard_cauchy(len(X))
        for method in ("sample", "exact", "approx"):
            peak = peak_mib(partial(bmm, values, method=method))
            yield row(f'memory, bmm of 1,000,000, "{method}"', peak, 200, unit=" MiB")
        n_rows = 200_000 // self.shrink
        columns = self.rng.integers(50_000, size=10 * n_rows)
        entries = self.rng.random(10 * n_rows), columns, 10 * np.arange(n_rows + 1)
        wide = sparse.csr_matrix(entries, shape=(n_rows, 50_000))
        forest = BMMRandomForest(max_depth=4, random_state=0).fit(wide[:200], self.rng.random(200))
        peak = peak_mib(partial(forest.predict, wide))
        yield row("memory, predict sparse 200,000 by 50,000 (75 GiB if dense)", peak, unit=" MiB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-set", help="a CSV file, target last (default: the diabetes data)")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="tiny sizes: checks that it runs")
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments.quick, arguments.rounds, arguments.real_set)
    print_machine()
    rows = []
    for section in tqdm(arguments.only):
        # "jobs" leaves BLAS its threads, to show that they do not fight the workers.
        with threadpool_limits(None if section == "jobs" else 1):
            rows.extend(getattr(benchmark, section)())
    title = "Time over scikit-learn's, unless the row says otherwise"
    print_table(title, ["case", "median", "range", "target", "verdict"], rows)


if __name__ == "__main__":
    main()
