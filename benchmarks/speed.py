"""Time sklearn-bmm and scikit-learn in turn, with numba and without, and print the ratios."""

import argparse
import os
import pickle
import tempfile
import time
import tracemalloc
from functools import cache, partial
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
from common import output_of, print_machine, print_table, read_csv
from onnxruntime import InferenceSession, SessionOptions
from protocol import large_split, load_large_panel, timed
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes, make_classification, make_friedman1
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import shuffle
from threadpoolctl import threadpool_limits

from sklearn_bmm import (
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
    bmm,
    to_onnx,
    warm_up,
)

PATHS = ("With numba", "Without")
SECTIONS = {
    "predict": ("predict, over scikit-learn's on the same trees", PATHS),
    "after_other_work": (
        "The same, when each call follows other work",
        (*PATHS, "ONNX Runtime, pool_size=24"),
    ),
    "onnx": (
        "to_onnx, trained on 20,000 rows; times over scikit-learn's predict",
        ("MiB", "Pickle, MiB", "Export over fit", "1 row", "10,000 rows", "Largest difference"),
    ),
    "variants": ("Other predictions", PATHS),
    "fit": ("fit, over scikit-learn's", PATHS),
    "large_fit": (
        'fit with alpha="auto", trend="auto" on the large sets, over scikit-learn\'s',
        ("Rows", *PATHS, "With numba, n_jobs=2"),
    ),
    "jobs": ("Speed-up of n_jobs=2", PATHS),
    "forms": ('trend="auto" over trend=True', PATHS),
    "first_call": ("Seconds in a new process", ("Without numba", "No cache", "From the cache")),
    "deep_fit": ("Peak memory of a process that fits deep trees, over scikit-learn's", PATHS),
    "memory": ("Peak of allocations beyond the model and the input, MiB", PATHS),
    "exact": ('method="exact"', ("Time",)),
}
FIRST_CALLS = {
    "A small job": "BMMRandomForest(alpha='auto', trend='auto').fit(X[:400], y[:400])"
    ".predict_interval(X[400:403])",
    "Predict 100,000 rows": "BMMRandomForest().fit(X, y).predict(X[np.arange(100_000) % 442])",
}
FILLS_THE_CACHE = "import sklearn_bmm; sklearn_bmm.warm_up()"
TIMED = """
import time, numpy as np
from sklearn.datasets import load_diabetes
from sklearn_bmm import BMMRandomForest
X, y = load_diabetes(return_X_y=True)
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
RESIDENT = """
import resource
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn_bmm import BMMRandomForest
{}.fit(*make_friedman1({}, noise=1.0, random_state=0))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def in_a_new_process(program, **settings):
    return float(output_of(program, **settings))


def on_both_paths(function):
    def on_path(switch):
        with patch.dict(os.environ, SKLEARN_BMM_DISABLE_NUMBA=switch):
            return function()

    return [partial(on_path, switch) for switch in "01"]


def repeated(function, *arguments, calls=1):
    return lambda: [function(*arguments) for _ in range(calls)]


def cell(rounds):
    """Give the median of the rounds, and their range."""
    middle, low, high = (
        f"{value:.2f}" if value >= 0.1 else f"{value:#.2g}"
        for value in np.quantile(rounds, [0.5, 0, 1])
    )
    return f"{middle} ({low} to {high})"


def peak_mib(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def served(graph):
    options = SessionOptions()
    options.intra_op_num_threads = 1
    session = InferenceSession(graph.SerializeToString(), options)
    return lambda X: session.run(None, {"X": X})[0]


class Benchmark:
    def __init__(self, quick, rounds, real_set, folder):
        self.large_sets = load_large_panel(folder)
        self.quick, self.rounds, self.n_trees = quick, 1 if quick else rounds, 25 if quick else 100
        data = read_csv(real_set) if real_set else load_diabetes(return_X_y=True)
        self.real_set = shuffle(*data, random_state=0, n_samples=100 if quick else None)
        self.forest = cache(self._forest)
        self.rng = np.random.default_rng(0)

    def size(self, n):
        return min(n, 100) if self.quick else n

    def data(self, n_rows, seed=0):
        return make_friedman1(self.size(n_rows), noise=1.0, random_state=seed)

    def classes(self, n_rows, n_classes):
        options = {
            "n_informative": 10,
            "n_classes": min(n_classes, 10) if self.quick else n_classes,
            "random_state": 0,
        }
        return make_classification(2 * self.size(n_rows) if self.quick else n_rows, **options)

    def training_set(self, name):
        return [a[::2] for a in self.real_set] if name == "real" else self.data(name)

    def _forest(self, name):
        return BMMRandomForest(self.n_trees, random_state=0, alpha=1).fit(*self.training_set(name))

    def around(self, name, **params):
        """The same trees, aggregated in another way."""
        model = BMMEnsembleRegressor(FrozenEstimator(self.forest(name).ensemble_), **params)
        return model.fit(*self.training_set(name))

    def seconds(self, *functions, rehearse=True):
        """Run the functions in turn, so that a slow spell of the machine hits them alike."""
        times = np.empty((self.rounds + rehearse, len(functions)))
        for index in np.ndindex(times.shape):
            start = time.perf_counter()
            functions[index[1]]()
            times[index] = time.perf_counter() - start
        return times[-self.rounds :].T

    def over_sklearn(self, ours, theirs, rehearse=True):
        *paths, peer = self.seconds(*on_both_paths(ours), theirs, rehearse=rehearse)
        return [cell(path / peer) for path in paths]

    def over_ours(self, first, second):
        times = self.seconds(*on_both_paths(first), *on_both_paths(second))
        return [cell(ratios) for ratios in times[:2] / times[2:]]

    def predictions(self, model, X, method="predict"):
        calls = 1 if self.quick or len(X) > 10_000 else 3 if len(X) > 100 else 50
        return repeated(getattr(model, method), X, calls=calls)

    def over_ensemble(self, model, X, method="predict"):
        return self.over_sklearn(
            *(self.predictions(m, X, method) for m in (model, model.ensemble_))
        )

    def cases(self):
        for n_train, n_test in [(20_000, 100_000), (500, 100_000), (20_000, 100), (20_000, 1)]:
            label = f"{n_test:,} row{'s' * (n_test > 1)}, trained on {n_train:,}"
            yield label, n_train, self.data(n_test, seed=1)[0]
        yield "Half of the real set, trained on the other", "real", self.real_set[0][1::2]

    def predict(self):
        for label, name, X in self.cases():
            yield label, *self.over_ensemble(self.forest(name), X)
        for alpha in (0, np.inf):
            yield (
                f"The same with alpha={alpha}",
                *self.over_ensemble(self.around(name, alpha=alpha), X),
            )

    def after_other_work(self):
        """A server's calls are far apart, and find the processor's caches cold."""
        model, row, junk = self.forest(20_000), self.data(1, seed=1)[0], np.ones(self.size(2**23))
        graph = partial(served(to_onnx(self.around(20_000, pool_size=24))), row.astype(np.float32))
        calls = [
            *on_both_paths(partial(model.predict, row)),
            graph,
            partial(model.ensemble_.predict, row),
        ]
        times = np.empty((1 if self.quick else 10 * self.rounds, len(calls)))
        for index in np.ndindex(times.shape):
            junk += 1
            times[index] = timed(calls[index[1]])[1]
        yield (
            "1 row, trained on 20,000",
            *(f"{own:.3f}" for own in np.median(times[:, :3] / times[:, 3:], axis=0)),
        )

    def onnx(self):
        (X, y), new = self.data(20_000), self.data(10_000, seed=1)[0].astype(np.float32)
        tuned, fit_seconds = timed(
            BMMRandomForest(self.n_trees, alpha="auto", trend="auto", random_state=0).fit, X, y
        )
        plain_seconds = timed(RandomForestRegressor(self.n_trees, random_state=0).fit, X, y)[1]
        for label, model, seconds in [
            ("alpha=1", self.forest(20_000), plain_seconds),
            ("alpha=1, pool_size=24", self.around(20_000, pool_size=24), plain_seconds),
            (
                "alpha=inf, pool_size=24",
                self.around(20_000, pool_size=24, alpha=np.inf),
                plain_seconds,
            ),
            ('alpha="auto", trend="auto"', tuned, fit_seconds),
        ]:
            graph, export_seconds = timed(to_onnx, model)
            predict, ratios = served(graph), []
            for rows, calls in ((new[:1], 1 if self.quick else 50), (new, 1)):
                ours, theirs = self.seconds(
                    *(repeated(f, rows, calls=calls) for f in (predict, model.ensemble_.predict))
                )
                ratios.append(cell(ours / theirs))
            sizes = graph.ByteSize(), len(pickle.dumps(model))
            gap = np.abs(predict(new) - model.predict(new)).max()
            yield (
                label,
                *(f"{size / 2**20:.1f}" for size in sizes),
                f"{export_seconds / seconds:.2f}",
                *ratios,
                f"{gap:.0e}",
            )

    def variants(self):
        (X, y), new = self.data(3_000), self.data(30_000, seed=1)[0]
        plain = BMMRandomForest(self.n_trees, oob_score=True, random_state=0, alpha=1).fit(X, y)
        for statistic in ("mean", "median"):
            pooled = clone(plain).set_params(pool_size=6, pool_statistic=statistic).fit(X, y)
            for rows, label in ((new, "30,000 rows"), (new[:1], "1 row")):
                pair = self.predictions(pooled, rows), self.predictions(plain, rows)
                yield f"Pooled {statistic} over plain, {label}", *self.over_ours(*pair)
        with_trend = clone(plain).set_params(trend=True).fit(X, y)
        for alpha in (1.0, np.inf):
            plain.alpha_ = with_trend.alpha_ = alpha
            for rows, label in ((new, "30,000 rows"), (new[:1], "1 row")):
                pair = self.predictions(with_trend, rows), self.predictions(plain, rows)
                yield f"With a trend over without, alpha={alpha:g}, {label}", *self.over_ours(*pair)
        for trend in (False, "auto"):
            model = clone(plain).set_params(alpha="auto", trend=trend).fit(X, y)
            pair = (
                self.predictions(model, new, "predict_interval"),
                self.predictions(model.ensemble_, new),
            )
            yield (
                f"predict_interval over scikit-learn's predict, trend={trend!r}",
                *self.over_sklearn(*pair),
            )
        for method in ("approx", "exact"):
            model = self.around(20_000, method=method)
            yield (
                f'method="{method}" over scikit-learn, trained on 20,000',
                *self.over_ensemble(model, new),
            )
        bag = BMMBaggingRegressor(n_estimators=self.n_trees, random_state=0, alpha=1).fit(X, y)
        yield "A bag of trees over scikit-learn", *self.over_ensemble(bag, new)
        for n_classes, n_test in ((2, 30_000), (10, 30_000), (100, 5_000)):
            X, y = self.classes(3_000 + n_test, n_classes)
            n_train = len(y) // 2 if self.quick else 3_000
            for label, size in (("unpooled", 1), ("pooled", 6)):
                forest = BMMRandomForestClassifier(self.n_trees, alpha=0.03, pool_size=size)
                forest.set_params(random_state=0).fit(X[:n_train], y[:n_train])
                figures = self.over_ensemble(forest, X[n_train:], "predict_proba")
                yield f"predict_proba over scikit-learn, {n_classes} classes, {label}", *figures

    def fit(self):
        regressors, auto = (BMMRandomForest, RandomForestRegressor), {"alpha": "auto"}
        classifiers = BMMRandomForestClassifier, RandomForestClassifier
        for n_rows, (ours, theirs), params in [
            (3_000, regressors, {"alpha": 1.0}),
            *((n, regressors, auto | {"trend": False}) for n in (300, 3_000)),
            (6_000, regressors, auto | {"trend": False, "n_jobs": 2}),
            *((n, regressors, auto | {"trend": "auto"}) for n in (300, 3_000)),
            (3_000, classifiers, auto),
        ]:
            classifies = ours is BMMRandomForestClassifier
            data = self.classes(n_rows, 2) if classifies else self.data(n_rows)
            shared = {
                "n_estimators": self.n_trees,
                "random_state": 0,
                "n_jobs": params.get("n_jobs"),
            }
            fits = [
                partial(model.fit, *data) for model in (ours(**shared | params), theirs(**shared))
            ]
            settings = ", ".join(f"{name}={value!r}" for name, value in params.items())
            label = f"{'Classifier, ' * classifies}{n_rows:,} rows, {settings}"
            yield label, *self.over_sklearn(*fits)

    def large_fit(self):
        """One round each, since a fit takes up to a minute."""
        for name, (X, y) in self.large_sets.items():
            split = large_split(X, y, 0, self.quick)
            times = []
            for n_jobs in (1, 2):
                options = {"n_estimators": self.n_trees, "random_state": 0, "n_jobs": n_jobs}
                ours = BMMRandomForest(alpha="auto", trend="auto", **options)
                paths = on_both_paths(partial(ours.fit, split.X, split.y))
                peer = timed(RandomForestRegressor(**options).fit, split.X, split.y)[1]
                times += [timed(fit)[1] / peer for fit in paths[: 2 if n_jobs == 1 else 1]]
            yield name, f"{len(split.y):,}", *(f"{ratio:.2f}" for ratio in times)

    def jobs(self):
        X, models = self.data(100_000, seed=1)[0], [self.around(20_000, n_jobs=n) for n in (1, 2)]
        if not np.array_equal(*(model.predict(X) for model in models)):
            raise SystemExit("n_jobs changed the predictions")
        yield "Predict 100,000 rows", *self.over_ours(*(self.predictions(m, X) for m in models))

    def first_call(self):
        for label, job in list(FIRST_CALLS.items())[: 1 if self.quick else None]:
            with tempfile.TemporaryDirectory() as folder:
                run = partial(in_a_new_process, TIMED.format(job), NUMBA_CACHE_DIR=folder)
                seconds = [run(SKLEARN_BMM_DISABLE_NUMBA=switch) for switch in "10"]
                if not self.quick:
                    in_a_new_process(TIMED.format(FILLS_THE_CACHE), NUMBA_CACHE_DIR=folder)
                seconds.append(run(SKLEARN_BMM_DISABLE_NUMBA="0"))
            yield label, *(f"{own:.2f}" for own in seconds)

    def deep_fit(self):
        """The trees' own memory is hidden from tracemalloc, so this reads the process's."""
        shared, n_rows = f"{self.n_trees}, random_state=0", self.size(100_000)
        plain = in_a_new_process(RESIDENT.format(f"RandomForestRegressor({shared})", n_rows))
        program = RESIDENT.format(f"BMMRandomForest({shared}, alpha='auto', trend='auto')", n_rows)
        peaks = (in_a_new_process(program, SKLEARN_BMM_DISABLE_NUMBA=switch) for switch in "01")
        yield '100,000 rows, alpha="auto", trend="auto"', *(f"{own / plain:.2f}" for own in peaks)

    def forms(self):
        """The targets are amounts, so that both forms are tried."""
        new = self.data(30_000, seed=1)[0]
        for n_rows in (300, 3_000):
            X, y = self.data(n_rows)
            both = [
                BMMRandomForest(self.n_trees, alpha="auto", trend=trend, random_state=0)
                for trend in ("auto", True)
            ]
            fits = (partial(model.fit, X, np.exp(y / 5)) for model in both)
            yield f"Fit {n_rows:,} rows", *self.over_ours(*fits)
        for rows, label in ((new, "Predict 30,000 rows"), (new[:1], "Predict 1 row")):
            yield label, *self.over_ours(*(self.predictions(model, rows) for model in both))

    def memory(self):
        def peaks(function, *arguments, **keywords):
            calls = on_both_paths(partial(function, *arguments, **keywords))
            return [f"{peak_mib(call):.0f}" for call in calls]

        X, (shallow, y) = self.data(1_000_000, seed=1)[0], self.data(200_000)
        for n_train in (500, 20_000):
            trees = [tree.tree_.__getstate__() for tree in self.forest(n_train)]
            size = sum(tree["nodes"].nbytes + tree["values"].nbytes for tree in trees) / 2**20
            label = f"Predict 1,000,000 rows with trees of {size:.0f} MiB"
            yield label, *peaks(self.forest(n_train).predict, X)
        forest = BMMRandomForest(
            self.n_trees, max_depth=3, max_features=1, alpha="auto", trend=False
        )
        yield 'Fit 200,000 rows, alpha="auto", depth 3', *peaks(forest.fit, shallow, y)
        yield 'The same with trend="auto"', *peaks(forest.set_params(trend="auto").fit, shallow, y)
        broad = self.rng.random((self.size(5_000), 2_000), dtype=np.float32)
        forest.set_params(max_depth=8, max_features="sqrt")
        yield (
            "The same on 5,000 rows of 2,000 columns, depth 8",
            *peaks(forest.fit, broad, broad[:, :20].sum(axis=1)),
        )
        n_rows = self.size(200_000)
        columns = self.rng.integers(50_000, size=10 * n_rows)
        entries = self.rng.random(10 * n_rows), columns, 10 * np.arange(n_rows + 1)
        wide = sparse.csr_matrix(entries, shape=(n_rows, 50_000))
        forest = BMMRandomForest(self.n_trees, max_depth=4, alpha=1).fit(
            wide[:100], self.rng.random(100)
        )
        yield "Predict a sparse 200,000 by 50,000 (75 GiB if dense)", *peaks(forest.predict, wide)
        values = self.rng.standard_cauchy(len(X))
        for method in ("sample", "exact", "approx"):
            yield (
                f'bmm of 1,000,000 values, "{method}"',
                *peaks(bmm, values, method=method, n_draws=100),
            )

    def exact(self):
        size = (self.size(2_000), 100)
        for name, alpha in (("normal", 1), ("lognormal", 1), ("lognormal", 0.003)):
            rows = getattr(self.rng, name)(size=size)
            (seconds,) = self.seconds(partial(bmm, rows, axis=1, alpha=alpha))
            yield (
                f"100 {name} values, alpha={alpha}",
                f"{1e6 * np.median(seconds) / len(rows):.0f} µs",
            )
        (seconds,) = self.seconds(partial(bmm, self.rng.standard_cauchy(self.size(10**6))))
        yield "1,000,000 Cauchy values", f"{np.median(seconds):.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-set", help="a CSV file, target last (default: the diabetes data)")
    parser.add_argument("--data", help="folder of CSV files, for the large sets")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="tiny sizes: checks that it runs")
    arguments = parser.parse_args()
    if not find_spec("numba"):
        raise SystemExit(
            "This compares the paths with and without numba: install the 'fast' extra."
        )
    benchmark = Benchmark(arguments.quick, arguments.rounds, arguments.real_set, arguments.data)
    print_machine()
    warm_up()  # so that the small jobs are compiled too
    for section in arguments.only:
        title, columns = SECTIONS[section]
        # "jobs" leaves BLAS its threads, to show that they do not fight the workers.
        with threadpool_limits(None if section == "jobs" else 1):
            print_table(title, ["Case", *columns], getattr(benchmark, section)())


if __name__ == "__main__":
    main()
