"""Forecasts from a date column. The oracle is the law that made each series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import TimeSeriesSplit

from sklearn_bmm import BMMBoostedForest, BMMStackingRegressor, compact, to_onnx
from sklearn_bmm.ensemble import _boosted
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

pytestmark = pytest.mark.filterwarnings("ignore:.* have a level")


def boosted(**options):
    return BMMBoostedForest(25, random_state=0, **options)


def panel(rng, n_dates=160, step="W"):
    """Four shops, each with its own size and growth, and a promotion that adds a half."""
    dates = pd.date_range("2018-01-01", periods=n_dates, freq=step)
    X = pd.MultiIndex.from_product([dates, list("abcd")], names=["day", "shop"]).to_frame(
        index=False
    )
    X["promotion"] = rng.integers(0, 2, len(X))
    time = np.arange(len(X)) // 4 / n_dates
    sizes, rates = (np.tile(own, n_dates) for own in ([10, 40, 90, 160], [2, 1.5, -1, 1.5]))
    law = sizes * np.exp(rates * time) * (1 + 0.5 * X["promotion"].to_numpy())
    return X, law * rng.lognormal(0, 0.05, len(X)), law, time < 0.85


def covered(model, X, y):
    low, high = model.predict_interval(X).T
    return np.mean((low <= y) & (y <= high))


@pytest.mark.slow
@pytest.mark.parametrize("step", ["h", "D", "W", "QS"])
def test_each_series_goes_on_from_its_own_level_in_any_order_and_with_gaps(step, rng):
    X, y, law, is_past = panel(rng, step=step)
    rows = rng.permutation(np.flatnonzero(is_past))[:450]
    model = boosted().fit(X.iloc[rows], y[rows])
    errors = np.abs(model.predict(X[~is_past]) / law[~is_past] - 1)
    assert errors.mean() < 0.075  # a flat forecast from the true last level errs by 0.11
    assert covered(model, X[~is_past], y[~is_past]) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"oob_loss": "poisson"}, {"monotonic_cst": {"promotion": 1}}, {}]
)
def test_it_holds_for_weighted_counts_and_under_a_constraint(options, rng):
    X, _, law, is_past = panel(rng)
    exposure = rng.uniform(0.5, 2, len(X))
    rates = rng.poisson(law / 20 * exposure) / exposure
    model = boosted(**options).fit(X[is_past], rates[is_past], exposure[is_past])
    assert model.predict(X[~is_past]).sum() == pytest.approx(law[~is_past].sum() / 20, rel=0.15)
    off, on = (model.predict_interval(X[~is_past].assign(promotion=value)) for value in (0, 1))
    assert off.min() >= 0
    if "monotonic_cst" in options:
        assert (on >= off).all()


def test_each_output_has_its_own_level_also_below_zero(rng):
    X, y, law, is_past = panel(rng)
    line = -np.arange(len(X)) / 4
    model = boosted().fit(X[is_past], np.c_[y, line + rng.normal(size=len(X))][is_past])
    found = model.predict(X[~is_past])
    assert np.abs(found[:, 0] / law[~is_past] - 1).mean() < 0.08
    assert np.abs(found[:, 1] - line[~is_past]).mean() < 5  # a flat one errs by 12
    to_onnx(model, X[-120:], quantiles=[0.1, 0.9])  # which compares the graph with predict


def test_intervals_widen_with_the_horizon_and_stay_finite(rng):
    X = pd.DataFrame({"day": pd.date_range("2020", periods=900)})
    model = boosted().fit(X, rng.normal(size=900).cumsum())
    later = pd.DataFrame({"day": X["day"].max() + pd.to_timedelta([1, 366, 3653, 73050], "D")})
    widths = np.diff(model.predict_interval(later))[:, 0]
    assert (np.diff(widths) > 0).all()
    assert widths[-1] > 5 * widths[0]
    assert np.isfinite(
        [*widths, *model.predict(later), *model.predict(later, return_std=True)[1]]
    ).all()


def test_a_new_and_a_short_series_borrow_from_the_others(rng):
    X, y, _, is_past = panel(rng)
    is_known = is_past & ((X["shop"] != "b") | (X.index > 0.82 * len(X)))
    model = boosted().fit(X[is_known], y[is_known])
    later = X[~is_past & (X["shop"] == "b")]
    assert_allclose(model.predict(later).mean(), y[later.index].mean(), rtol=0.25)
    low, high = model.predict_interval(later.assign(shop="new")).T
    assert (low < 100).all()
    assert (high > 400).all()


def test_with_one_year_its_season_comes_again(rng):
    days = pd.date_range("2021-03-01", periods=560)
    law = 100 + 40 * np.exp(-np.square((days.day_of_year.to_numpy() - 210) / 40))
    X = pd.DataFrame({"day": days})
    model = boosted().fit(X[:380], law[:380] + rng.normal(0, 5, 380))
    assert np.sqrt(np.mean(np.square(model.predict(X[380:]) - law[380:]))) < 0.65 * law[380:].std()


def test_rows_within_the_training_period_are_predicted_as_without_forecasts(rng, monkeypatch):
    X, y, _, _ = panel(rng)
    X["born"] = pd.Timestamp("1950") + pd.to_timedelta(rng.integers(0, 15_000, len(X)), "D")
    model = boosted().fit(X, y)
    later = X[-4:].assign(day=X["day"].max() + pd.Timedelta(days=150))
    assert model.predict(later).sum() > 1.05 * model.predict(X[-4:]).sum()
    monkeypatch.setattr(_boosted.BMMBoostedForest, "_for_remainders", lambda *_: None)
    plain = boosted().fit(X, y)
    assert_array_equal(model.predict(X), plain.predict(X))
    assert_array_equal(model.predict_interval(X), plain.predict_interval(X))


def test_a_date_that_tells_nothing_makes_no_forecast(rng):
    X = pd.DataFrame({"born": pd.Timestamp("1950") + pd.to_timedelta(rng.permutation(900), "D")})
    X["x"] = rng.normal(size=900)
    model = boosted().fit(X, X["x"] + rng.normal(size=900))
    later = [X.assign(born=pd.Timestamp("1960-01-01") + pd.DateOffset(years=n)) for n in (0, 28)]
    assert_array_equal(*map(model.predict, later))


def test_the_level_is_in_every_form_of_the_model(rng):
    X, y, _, is_past = panel(rng)
    X.loc[::50, "day"] = pd.NaT
    model = boosted().fit(X[is_past], y[is_past])
    rows = pd.concat([X[::37], X[-2:].assign(shop="new")])
    small = pickle.loads(pickle.dumps(compact(model)))
    assert_array_equal(small.predict_interval(rows), model.predict_interval(rows))
    assert_allclose(model.predict(rows[-3:-2]), model.predict(rows)[-3:-2], rtol=1e-12)
    to_onnx(small, rows, quantiles=[0.05, 0.95])
    found = shap_values(model, X[-2:], X[1:200:20], n_permutations=10, random_state=0)
    assert_allclose(found.values.sum(axis=1) + found.base_values, model.predict(X[-2:]))
    assert (oob_permutation_importance(model, X[is_past], y[is_past]).importances_mean > 0).all()


@pytest.mark.slow
def test_time_ordered_folds_follow_the_date_and_not_the_rows(rng):
    X, y, _, _ = panel(rng, 100)
    by_shop = np.argsort(X["shop"].to_numpy(), kind="stable")
    model = boosted(cv=TimeSeriesSplit(3)).fit(X.iloc[by_shop], y[by_shop])
    assert_array_equal(np.isnan(model.oob_prediction_), by_shop < 100)


@pytest.mark.slow
def test_a_stack_forecasts_too(rng):
    X, y, law, is_past = panel(rng)
    model = BMMStackingRegressor(random_state=0).fit(X[is_past], y[is_past])
    assert np.abs(model.predict(X[~is_past]) / law[~is_past] - 1).mean() < 0.075
    assert covered(model, X[~is_past], y[~is_past]) > 0.75
