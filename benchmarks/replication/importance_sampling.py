"""Importance sampling: an exponential mean, and the number of Fibonacci permutations."""

import numpy as np
from common import print_table, run_all, save
from matplotlib.figure import Figure

from .estimators import ESTIMATORS, box_panel, estimates, mse_cells


def _exponential_errors(seed, truth, repeats, n):
    rng = np.random.default_rng([1, seed])
    x = rng.exponential(size=(repeats, n))
    errors = estimates(x / truth * np.exp(x - x / truth), rng)[:4] - truth
    return np.square(errors).mean(axis=1), np.abs(errors).mean(axis=1)


def exponential(settings):
    truths = np.linspace(1.25, 2, 3 if settings.quick else 30)
    size = (20, 100) if settings.quick else (5000, 1000)
    tasks = [(seed, truth, *size) for seed, truth in enumerate(truths)]
    errors = np.array(run_all(_exponential_errors, tasks, "exponential", settings.n_jobs))
    ratios = errors[..., 1:] / errors[..., :1]
    rows = [
        [
            name,
            *(f"{wins} of {len(truths)}" for wins in (own < 1).sum(axis=0)),
            f"{own[0, 0]:.3f}",
            f"{own[-1, 0]:.3f}",
        ]
        for name, own in zip(ESTIMATORS[1:4], ratios.transpose(2, 0, 1), strict=True)
    ]
    header = ["estimator", "ahead in MSE", "ahead in MAD", "MSE ratio at 1.25", "MSE ratio at 2"]
    print_table("Exponential importance sampling, against the mean", header, rows)

    figure = Figure((10, 3.5), layout="constrained")
    for ax, loss, own in zip(
        figure.subplots(1, 2), ["MSE", "MAD"], ratios.swapaxes(0, 1), strict=True
    ):
        ax.plot(truths, own, ".-", label=ESTIMATORS[1:4])
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(xlabel="1/λ", ylabel=f"{loss} over the mean's")
    ax.legend()
    save(figure, settings.out, "paper_exponential")


def fibonacci_terms(m, size, rng):
    """Algorithm 3: at each free position but the last, stay or swap, which doubles the weight."""
    position, choices = np.zeros((2, *size), dtype=np.int16)
    while (free := position < m - 1).any():
        choices += free
        position += rng.integers(1, 3, size, dtype=np.int16)
    return 2.0**choices


def _fibonacci_errors(m, n, repeats):
    rng = np.random.default_rng([2, m, n])
    previous, truth = 1, 1
    for _ in range(m - 1):
        previous, truth = truth, previous + truth
    return estimates(fibonacci_terms(m, (repeats, n), rng), rng) / float(truth) - 1


def fibonacci(settings):
    sizes, repeats = ((50, 20), 20) if settings.quick else ((1000, 100), 5000)
    tasks = [(m, n, repeats) for n in sizes for m in (20, 50, 80, 100)]
    results = run_all(_fibonacci_errors, tasks, "fibonacci", settings.n_jobs)
    rows = [
        [m, n, *mse_cells(errors[:4])] for (m, n, _), errors in zip(tasks, results, strict=True)
    ]
    title = "Fibonacci permutations: the mean's relative MSE, and the others' over it"
    print_table(title, ["m", "n", *ESTIMATORS[:4]], rows)

    figure = Figure((10, 3.5), layout="constrained")
    for ax, (m, n, _), errors in zip(figure.subplots(1, 4), tasks, results, strict=False):
        box_panel(ax, errors, f"m = {m}, n = {n}", 4)
    figure.supylabel("Relative error")
    save(figure, settings.out, "paper_fibonacci")
