"""The compiled sort, product and selection against the NumPy path."""

import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_bmm import bmm
from sklearn_bmm.aggregation import _kernels

pytestmark = pytest.mark.usefixtures("with_numba")


def awkward_rows(rng, n):
    shape = (9, n)
    wild = rng.normal(size=(7, n))
    wild[:, 0] = [np.inf, -np.inf, np.nan, 1e300, 1e139, 1e20, 0]
    return np.concatenate(
        [
            rng.normal(size=shape),
            rng.standard_cauchy(shape),
            rng.integers(3, size=shape),
            rng.random(shape) < 0.05,
            1e9 + rng.normal(size=shape),
            1e-200 * rng.normal(size=shape),
            np.full((3, n), [[0], [0.1], [np.inf]]),
            wild,
        ]
    )


@pytest.mark.parametrize("alpha", [0, 1e-9, 0.003, 0.1, 1, 1e30])
@pytest.mark.parametrize(
    ("n", "n_draws"), [(1, 9), (2, 1), (3, 50), (37, 256), (100, 1000), (515, 17)]
)
def test_both_paths_agree_and_ignore_the_batch(rng, without_numba, n, n_draws, alpha):
    rows = awkward_rows(rng, n)
    options = {"alpha": alpha, "method": "sample", "n_draws": n_draws, "axis": 1, "random_state": 0}
    compiled, plain = bmm(rows, **options), without_numba(bmm, rows, **options)
    finite = np.isfinite(rows).all(axis=1)
    assert_array_equal(compiled[~finite], plain[~finite])
    assert (np.abs(compiled[finite] - plain[finite]) <= 1e-12 * np.ptp(rows[finite], axis=1)).all()
    for some in (slice(4, 5), slice(None, None, -1), slice(1, None, 3)):
        assert_array_equal(bmm(np.asfortranarray(rows[some]), **options), compiled[some])


def test_the_network_sorts_every_length(rng):
    for n in [*range(1, 140), 1000, 4096]:
        tile = rng.integers(n, size=(n, 24)).astype(float)
        expected = np.sort(tile, axis=0)
        _kernels._sort_tile(tile, n)
        assert_array_equal(tile, expected)


def test_the_selection_survives_ties_scales_and_bad_guesses(rng):
    for _ in range(600):
        n = 2 * rng.integers(1, 200)
        means = [
            rng.normal(size=n),
            rng.integers(rng.integers(1, 5), size=n).astype(float),
            rng.choice([-1, 1], n) * 10 ** rng.uniform(-300, 100, n),
        ][rng.integers(3)]
        guess = rng.normal(), rng.choice([0, 1e-9, 0.01, 1e9])
        assert _kernels._median_of_even(means, np.empty(n + 1), *guess, False) == np.median(means)


def test_the_switch_decides_whether_the_kernel_runs(rng, monkeypatch, without_numba):
    calls, kernel = [], _kernels.sampled_medians
    monkeypatch.setattr(_kernels, "sampled_medians", lambda *a: calls.append(1) or kernel(*a))
    values = rng.random(9)
    plain = without_numba(bmm, values, method="sample", random_state=0)
    assert not calls
    assert_allclose(bmm(values, method="sample", random_state=0), plain)
    assert calls


@pytest.mark.parametrize("alpha", [1e-3, 0.03, 1, 1e5])
@pytest.mark.parametrize(("n", "n_draws"), [(7, 2), (33, 61), (100, 1000)])
@pytest.mark.usefixtures("with_numba")
def test_a_large_batch_is_screened_to_the_same_bits(rng, without_numba, alpha, n, n_draws):
    shape = (400, n)
    values = np.r_[
        rng.random(shape) * (rng.random(shape) < rng.random((400, 1)) ** 2),
        rng.standard_cauchy(shape) * 10.0 ** rng.integers(-100, 100, (400, 1)),
        1e6 + rng.integers(3, size=shape),
    ]
    options = {"alpha": alpha, "method": "sample", "n_draws": n_draws, "axis": 1, "random_state": 0}
    found = bmm(values, **options)
    assert_array_equal(
        found, np.concatenate([bmm(some, **options) for some in np.split(values, 24)])
    )
    errors = found - without_numba(bmm, values, **options)
    assert (np.abs(errors) <= 1e-14 * np.abs(values).max(axis=1)).all()


def test_an_edit_of_the_intrinsics_invalidates_numbas_cache():
    source = Path(_kernels.__file__).with_name("_intrinsics.py").read_text(encoding="utf-8")
    assert zlib.crc32(source.encode()) == _kernels.INTRINSICS_CHECKSUM
