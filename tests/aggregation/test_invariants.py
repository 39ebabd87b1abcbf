"""What holds for every method."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_bmm import bmm


@pytest.fixture(params=[1e-6, 0.02, 1, 1e9])
def reduce(request, method):
    return partial(bmm, alpha=request.param, method=method, axis=-1, random_state=0)


@pytest.fixture(params=[2, 7, 20])
def rows(request, rng):
    size = (4, request.param)
    return np.vstack([rng.normal(size=size), rng.standard_cauchy(size), rng.integers(0, 3, size)])


def test_the_ends_are_numpys_median_and_mean(rows, method):
    assert_array_equal(bmm(rows, alpha=0, method=method, axis=1), np.median(rows, axis=1))
    assert_array_equal(bmm(rows, alpha=np.inf, method=method, axis=1), rows.mean(axis=1))


@pytest.mark.parametrize("method", ["sample", "exact"])
def test_extreme_alphas_approach_the_ends(rng, method):
    values = rng.lognormal(size=9)
    for alpha, end in [(5e-324, np.median), (1e-6, np.median), (1e9, np.mean), (1e308, np.mean)]:
        assert bmm(values, alpha=alpha, method=method, random_state=0) == pytest.approx(
            end(values), 1e-5
        )


def test_the_result_lies_in_the_range(reduce, rows):
    result = reduce(rows)
    assert ((rows.min(axis=1) <= result) & (result <= rows.max(axis=1))).all()


@pytest.mark.parametrize("alpha", [0, 0.1, np.inf])
@pytest.mark.parametrize("constant", [0.0, 0.1, -1e308, 5e-324])
def test_a_constant_is_returned_exactly(method, alpha, constant):
    for n in (1, 6, 7):
        assert bmm(np.full(n, constant), alpha=alpha, method=method) == constant


@pytest.mark.parametrize("scale", [-1, 1e-300, 1e-200, 3.7, -1e200])
def test_scaling_commutes(reduce, rows, scale):
    assert_allclose(reduce(rows * scale) / scale, reduce(rows), rtol=1e-7, atol=1e-7)


def test_values_near_overflow(reduce):
    values = np.array([-1.7, 0.1, 1.2, 1.6, 1.7])
    assert reduce(values * 1e308) == pytest.approx(reduce(values) * 1e308)


def test_a_large_offset_commutes(reduce, rows):
    shifted = rows + 1e9
    assert_allclose(reduce(shifted) - 1e9, reduce(shifted - 1e9), rtol=0, atol=1e-6)


def test_the_order_of_the_values_does_not_matter(reduce, rows, rng):
    assert_array_equal(reduce(rng.permuted(rows, axis=1)), reduce(rows))


def test_a_row_does_not_depend_on_the_others(reduce, rows):
    rows[0, 0], rows[1, 0], rows[2] = np.nan, np.inf, 1e300
    assert_array_equal(reduce(rows), [reduce(row) for row in rows])


def test_infinity_gives_what_the_mean_gives(reduce):
    rows = [[1, 2, np.inf], [1, 2, -np.inf], [-np.inf, 1, np.inf], [np.nan, 1, np.inf]]
    assert_array_equal(reduce(rows), [np.inf, -np.inf, np.nan, np.nan])


def test_the_median_ignores_infinity_but_not_nan():
    assert_array_equal(bmm([[1, 2, np.inf], [1, 2, np.nan]], alpha=0, axis=1), [2, np.nan])


def test_the_input_is_not_changed(reduce, rows):
    before = rows.copy()
    reduce(rows)
    assert_array_equal(rows, before)
