"""How often 95% bootstrap intervals cover the true mean."""

from itertools import product

import numpy as np
from common import mean_and_error, print_table, run_all, save
from matplotlib.figure import Figure
from scipy import stats

from sklearn_bmm.stats import confidence_interval

from .estimators import algorithm_1

DISTRIBUTIONS = {
    "exponential": stats.expon(5, 3),
    "Pareto": stats.pareto(4, scale=10),
    "normal": stats.norm(),
}


def _algorithm_2(values, rng):
    resamples = rng.choice(values, (1000, len(values)))
    return np.quantile(algorithm_1(resamples, rng, rows_per_draw=1000), [0.025, 0.975])


def _bca(values, rng):
    options = {"method": "sample", "n_draws": len(values), "n_resamples": 1000}
    return confidence_interval(values, interval="bca", random_state=rng, **options)


INTERVALS = {
    "percentile (paper)": _algorithm_2,
    "BCa, n draws": _bca,
    "default": lambda values, rng: confidence_interval(values, random_state=rng),
}


def _covers(name, n, kind, seed):
    rng = np.random.default_rng([5, n, seed])
    low, high = INTERVALS[kind](DISTRIBUTIONS[name].rvs(n, random_state=rng), rng)
    return low <= DISTRIBUTIONS[name].mean() <= high


def coverage(settings):
    cases = list(product(DISTRIBUTIONS, [12] if settings.quick else [100, 1000]))
    results = np.empty((len(cases), len(INTERVALS), 2))
    for i, j in np.ndindex(results.shape[:2]):
        (name, n), kind = cases[i], list(INTERVALS)[j]
        # 2,000 exact solves of 1,000 values take about a second.
        repeats = 2 if settings.quick else 300 if (n, kind) == (1000, "default") else 1000
        tasks = [(name, n, kind, seed) for seed in range(repeats)]
        covered = run_all(_covers, tasks, f"{name}, {n}, {kind}", settings.n_jobs)
        results[i, j] = mean_and_error(100.0 * np.array(covered))
    rows = [
        [*case, *(f"{share:.1f} ± {error:.1f}" for share, error in cells)]
        for case, cells in zip(cases, results, strict=True)
    ]
    print_table("Coverage of 95% intervals, %", ["distribution", "n", *INTERVALS], rows)

    figure = Figure((10, 3.5), layout="constrained")
    ax, x = figure.subplots(), np.arange(len(cases))
    for j, kind in enumerate(INTERVALS):
        ax.errorbar(x + 0.15 * (j - 1), *results[:, j].T, fmt="o", label=kind)
    ax.axhline(95, color="black", linewidth=0.8)
    ax.set_xticks(x, [f"{name}\nn = {n}" for name, n in cases])
    ax.set_ylabel("Coverage, % ± 1 s.e.")
    ax.legend()
    save(figure, settings.out, "paper_coverage")
