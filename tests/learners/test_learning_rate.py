"""The step of a second forest, on held-out corrections whose right factor is known."""

import numpy as np
import pytest

from sklearn_bmm._folds import PairedComparison, TrainingSet
from sklearn_bmm._learners._learning_rate import _Output, drifting_outputs

N_ROWS = 20_000


def step_for(errors, correction, from_folds=False):
    comparison = PairedComparison(np.ones(N_ROWS), np.arange(N_ROWS))
    return _Output(comparison, errors, correction, 100 + errors, np.array([0, 200]), True).rate(
        from_folds
    )


@pytest.mark.parametrize(("slope", "rate"), [(0, 0), (0.8, 1), (1.5, 1.5), (5, 2), (-1, 0)])
def test_the_step_is_the_slope_within_its_limits(slope, rate, rng):
    correction, noise = rng.normal(size=(2, N_ROWS))
    assert step_for(slope * correction + noise, correction) == pytest.approx(rate, abs=0.03)


def test_one_that_only_breaks_even_is_kept_out_of_bag_and_not_with_folds(rng):
    # At a slope of a half, a full learning rate leaves the MSE as it is.
    correction, noise = rng.normal(size=(2, N_ROWS))
    noise -= correction * (noise @ correction) / (correction @ correction)
    errors = 0.5 * correction + noise
    assert step_for(errors, correction) == 1
    assert step_for(errors, correction, from_folds=True) == 0


@pytest.mark.parametrize("n_rows", [100, 200, 2000])
def test_noise_is_seldom_taken_for_drift_and_a_rise_always_is(rng, n_rows):
    noise = rng.normal(size=(n_rows, 300))
    data, rows = TrainingSet(None, noise, None, {}), np.arange(n_rows)
    assert drifting_outputs(data, rows, noise).mean() < 0.05
    assert drifting_outputs(data, rows, noise + np.linspace(-2, 2, n_rows)[:, None]).all()
