"""The estimators that the experiments compare, applied to each row of a matrix."""

import numpy as np

from sklearn_bmm import bmm
from sklearn_bmm.stats import median_of_means, median_of_weighted_means

ESTIMATORS = ("mean", "BMM (paper)", "aBMM", "BMM (default)", "median of means", "median")


def algorithm_1(samples, rng, n_draws=None, alpha=1.0, rows_per_draw=50):
    """The paper's BMM. To save time, ``rows_per_draw`` rows share their weights."""
    n = samples.shape[1]
    return np.concatenate(
        [
            median_of_weighted_means(rows, rng.dirichlet(np.full(n, alpha), n_draws or n), axis=1)
            for rows in np.array_split(samples, max(1, len(samples) // rows_per_draw))
        ]
    )


def estimates(samples, rng):
    """Give shape (estimators, rows), in the order of ESTIMATORS."""
    return np.array(
        [
            samples.mean(axis=1),
            algorithm_1(samples, rng),
            bmm(samples, method="approx", axis=1),
            bmm(samples, axis=1),
            median_of_means(samples, 3, axis=1),
            np.median(samples, axis=1),
        ]
    )


def mse_cells(errors):
    """Format the mean's MSE, then each other estimator's as a share of it."""
    mse = np.square(errors).mean(axis=1)
    return [f"{mse[0]:.3g}", *(f"{ratio:.3g}" for ratio in mse[1:] / max(mse[0], 1e-300))]


def box_panel(ax, errors, title, n_estimators):
    ax.boxplot(errors[:n_estimators].T, flierprops={"markersize": 2})
    ax.set_xticks(range(1, n_estimators + 1), ESTIMATORS[:n_estimators], rotation=30, ha="right")
    ax.axhline(0, color="C3", linewidth=0.8)
    ax.set_title(title)
