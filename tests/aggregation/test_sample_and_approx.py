import tracemalloc

import numpy as np
import pytest
from joblib import parallel_config
from scipy import stats

from sklearn_bmm import bmm
from sklearn_bmm.aggregation import _aggregator
from sklearn_bmm.aggregation._aggregator import Aggregator


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("n_draws", [1, 2, 7, 128, 1000, 3001])
@pytest.mark.parametrize("n", [2, 3, 10, 101, 700])
def test_sample_is_the_median_over_mirrored_draws(rng, monkeypatch, n, n_draws, streamed):
    if streamed:
        monkeypatch.setattr(_aggregator, "_LONGEST_HELD_ROW", 0)
    rows = rng.lognormal(size=(61, n))
    weights = Aggregator(0.5, "sample", n_draws, seed=3).draw_weights(n)
    assert len(weights) == (n_draws + 1) // 2
    expected = np.median(np.sort(rows) @ np.vstack([weights, weights[:, ::-1]]).T, axis=1)
    actual = bmm(rows, axis=1, alpha=0.5, method="sample", n_draws=n_draws, random_state=3)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0.01, 0.3, 5])
def test_draws_are_dirichlet_and_blocks_differ(alpha):
    weights = Aggregator(alpha, "sample", 8000, seed=0).draw_weights(100)
    assert (
        stats.kstest(weights[:, :40].sum(axis=1), stats.beta(40 * alpha, 60 * alpha).cdf)[1] > 0.001
    )
    assert len(np.unique(weights, axis=0)) == len(weights)


def test_draws_at_a_tiny_alpha_are_dirichlet():
    weights = Aggregator(5e-4, "sample", 3000, seed=0).draw_weights(2000)
    assert stats.kstest(weights[:, :800].sum(axis=1), stats.beta(0.4, 0.6).cdf)[1] > 0.001


@pytest.mark.parametrize("alpha", [0.03, 1, 20])
def test_many_draws_approach_the_exact_method(rng, alpha):
    values = rng.exponential(size=15)
    sampled = bmm(values, alpha=alpha, method="sample", n_draws=200_000, random_state=0)
    assert abs(sampled - bmm(values, alpha=alpha)) < 0.01 * values.std() / np.sqrt(15 * alpha + 1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.parametrize("shape", [(1000,), (6000,), (50, 3000)])
def test_n_jobs_does_not_change_the_result(rng, backend, shape):
    values = rng.lognormal(size=shape)
    expected = bmm(values, method="sample", random_state=0)
    with parallel_config(backend=backend):
        np.testing.assert_array_equal(
            bmm(values, method="sample", random_state=0, n_jobs=2), expected
        )


@pytest.mark.parametrize("make", [int, np.random.RandomState, np.random.default_rng])
def test_each_kind_of_random_state_seeds_the_draws(make):
    first, again, other = (bmm([1, 2, 9], method="sample", random_state=make(s)) for s in (1, 1, 2))
    assert first == again != other


def test_a_long_vector_never_holds_all_its_draws(rng):
    values = rng.normal(size=30_000)
    tracemalloc.start()
    bmm(values, method="sample", random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * values.nbytes / 10


@pytest.mark.parametrize("alpha", [0.2, 1, 7])
def test_approx_is_the_papers_formula(rng, alpha):
    values = rng.lognormal(size=40)
    expected = values.mean() - values.std() * stats.skew(values) / (3 * (40 * alpha + 2))
    assert bmm(values, alpha=alpha, method="approx") == pytest.approx(expected, rel=1e-13)


def test_approx_is_clipped_to_the_data():
    assert bmm(np.r_[np.zeros(99), 1], alpha=0.01, method="approx") == 0
