"""alpha="auto" with some of its parts switched off, on trees that are already grown."""

import warnings
from copy import copy

import numpy as np


def retuned(model, split, **params):
    """Choose again, in a warm start that grows no tree."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Warm-start fitting without increasing")
        return copy(model).set_params(warm_start=True, **params).fit(split.X, split.y)


def trend_alone(model, split):
    """Give the trend to the plain mean of the plain trees."""
    return retuned(model, split, alpha=np.inf, trend="auto")


def alpha_alone(model, split):
    statistic = {"pool_statistic": "mean"} if hasattr(model, "pool_statistic") else {}
    return retuned(model, split, pool_size=1, **statistic)


def pooling_alone(model, split):
    """Keep the rule, and offer it only the mean of the trees. No public parameter does that."""
    model, task = copy(model), copy(model._task)
    task.concentrations = task.ranking_concentrations = (np.inf,)
    model._task = task
    return retuned(model, split)
