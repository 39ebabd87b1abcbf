"""Simulated samples: fixed sizes, growing sizes, and aBMM against BMM."""

import numpy as np
from common import print_table, run_all, save
from matplotlib.figure import Figure
from scipy import stats

from sklearn_bmm import bmm

from .estimators import ESTIMATORS, algorithm_1, box_panel, estimates, mse_cells


def _from_scipy(distribution):
    return lambda size, rng: distribution.rvs(size, random_state=rng), distribution.mean()


def _discrete(p):
    def sample(size, rng):
        n = size[1]
        return 30.0 * n**2 * rng.choice([-1, 1], size) * (rng.random(size) < n**-p)

    return sample, 0.0


# name: (sampler, true mean)
FIXED_SIZE = {
    "skew-normal, shape 0": _from_scipy(stats.skewnorm(0, scale=1000)),
    "skew-normal, shape 40": _from_scipy(stats.skewnorm(40, scale=1000)),
    "Pareto, shape 4": _from_scipy(stats.pareto(4, scale=1000)),
    "Pareto, shape 2.5": _from_scipy(stats.pareto(2.5, scale=1000)),
    "discrete, p = 1.5": _discrete(1.5),
    "discrete, p = 1": _discrete(1.0),
}
GROWING_SIZE = {
    "exponential plus t": (
        lambda size, rng: rng.exponential(30, size) + 30 * rng.standard_t(2.5, size),
        30.0,
    ),
    "lognormal": _from_scipy(stats.lognorm(1, scale=np.exp(4))),
    # The paper gives neither sigma nor epsilon; these give its 880 for the median's MSE.
    "maximal bias": (lambda size, rng: np.where(rng.random(size) < 0.505, 30.0, -30.0), 0.3),
}
DISTRIBUTIONS = FIXED_SIZE | GROWING_SIZE


def _errors(name, repeats, n):
    rng = np.random.default_rng([3, list(DISTRIBUTIONS).index(name), n])
    sample, truth = DISTRIBUTIONS[name]
    return estimates(sample((repeats, n), rng), rng) - truth


def distributions(settings):
    tasks = [(name, *((20, 30) if settings.quick else (1000, 1000))) for name in FIXED_SIZE]
    results = dict(
        zip(FIXED_SIZE, run_all(_errors, tasks, "distributions", settings.n_jobs), strict=True)
    )
    rows = [[name, *mse_cells(errors)] for name, errors in results.items()]
    print_table("The mean's MSE, and the others' over it", ["distribution", *ESTIMATORS], rows)

    figure = Figure((10, 6.5), layout="constrained")
    for ax, (name, errors) in zip(figure.subplots(2, 3).T.flat, results.items(), strict=True):
        box_panel(ax, errors, name, len(ESTIMATORS))
    figure.supylabel("Error")
    save(figure, settings.out, "paper_distributions")


def sizes(settings):
    ns, repeats = ([10, 100, 110], 10) if settings.quick else (range(10, 2001, 10), 100)
    tasks = [(name, repeats, n) for name in GROWING_SIZE for n in ns]
    errors = run_all(_errors, tasks, "sizes", settings.n_jobs)
    mse = np.square(errors).mean(axis=2).reshape(len(GROWING_SIZE), len(ns), -1)

    rows, small = [], np.array(ns) <= 100
    figure = Figure((10, 3.8), layout="constrained")
    for ax, name, own in zip(figure.subplots(1, 3), GROWING_SIZE, mse, strict=True):
        for label, part in (("up to 100", own[small]), ("above 100", own[~small])):
            ratios = np.exp(np.log(part[:, 1:5] / part[:, :1]).mean(axis=0))
            rows.append([name, label, *(f"{r:.3f}" for r in ratios), f"{part[-20:, 5].mean():.0f}"])
        ax.semilogy(ns, own[:, :5], linewidth=0.7, label=ESTIMATORS[:5])
        ax.set(title=name, xlabel="n", ylabel="MSE")
    ax.legend()
    title = "MSE over the mean's (geometric mean over n), and the median's own at the last 20 n"
    print_table(title, ["distribution", "n", *ESTIMATORS[1:]], rows)
    save(figure, settings.out, "paper_sizes")


def _three_ways(n, alpha, repeats):
    """Give aBMM, our BMM and repeats of the paper's, less the mean, in standard errors."""
    rng = np.random.default_rng([4, n])
    values = stats.skewnorm(10, scale=20).rvs(n, random_state=rng)
    sampled = algorithm_1(np.tile(values, (repeats, 1)), rng, 1000, alpha, rows_per_draw=1)
    results = np.r_[bmm(values, alpha=alpha, method="approx"), bmm(values, alpha=alpha), sampled]
    return (results - values.mean()) / stats.sem(values)


def approximation(settings):
    n, repeats = (40, 3) if settings.quick else (1000, 100)
    tasks = [(n, alpha, repeats) for alpha in (0.001, 0.01, 0.1, 1, 10)]
    tasks += [(size, 1, repeats) for size in (5, 10, 30, 100, 300)]
    results = np.array(run_all(_three_ways, tasks, "approximation", settings.n_jobs))
    rows = [
        [size, alpha, f"{r[0]:+.4f}", f"{r[1]:+.4f}", f"{r[2:].mean():+.4f}", f"{r[2:].std():.4f}"]
        for (size, alpha, _), r in zip(tasks, results, strict=True)
    ]
    header = ["n", "alpha", "aBMM", "BMM (default)", "BMM (paper), mean", "BMM (paper), s.d."]
    print_table("Distance from the sample mean, in standard errors", header, rows)

    figure = Figure((10, 3.5), layout="constrained")
    panels = [
        ("alpha", [t[1] for t in tasks[:5]], results[:5]),
        ("n", [t[0] for t in tasks[5:]], results[5:]),
    ]
    for ax, (name, ticks, own) in zip(figure.subplots(1, 2), panels, strict=True):
        violins = ax.violinplot(own[:, 2:].T, range(5), showextrema=False)
        violins["bodies"][0].set_label("BMM (paper)")
        ax.plot(own[:, 0], "o", color="C1", label="aBMM")
        ax.plot(own[:, 1], "k+", label="BMM (default)")
        ax.set_xticks(range(5), map(str, ticks))
        ax.set(xlabel=name, ylabel="Less the mean, in standard errors")
    ax.legend()
    save(figure, settings.out, "paper_approximation")
