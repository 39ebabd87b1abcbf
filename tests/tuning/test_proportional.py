"""trend="auto": the proportional form against its formula, and the choice among the forms."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnxruntime import InferenceSession
from scipy.stats import norm
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor

from sklearn_bmm import (
    AlphaPathDisplay,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
    bmm,
    to_onnx,
)

regressors = pytest.mark.parametrize(
    "model",
    [
        BMMRandomForest(30, alpha=1),
        BMMBaggingRegressor(n_estimators=30, alpha=1),
        BMMEnsembleRegressor(ExtraTreesRegressor(12)),
    ],
    ids=["forest", "bag", "extra"],
)


def advised(model=None, **params):
    model = BMMRandomForest(30, alpha=1) if model is None else clone(model)
    return model.set_params(**{"alpha": "auto", "trend": "auto", "random_state": 0} | params)


def shops(rng, n):
    """Small and large shops, whose sales move by the same percent."""
    X = np.c_[rng.choice([5, 1000], n), rng.normal(size=(n, 3))].astype(np.float32)
    return X, X[:, 0] * np.exp(0.2 * X[:, 1:].sum(axis=1) + 0.1 * rng.normal(size=n))


def solar(rng, n):
    X = np.c_[rng.integers(24, size=n), rng.random((n, 3))]
    sun = np.where(abs(X[:, 0] - 12) < 6, np.cos((X[:, 0] - 12) / 4), 0)
    return X, 500 * sun * np.exp(X[:, 1:] @ [-1, 0.5, 0.5] + 0.05 * rng.normal(size=n))


def factor(model, X):
    lines = zip(*(model.trend_[name] for name in ("feature", "knots", "values")), strict=True)
    return np.exp(sum(np.interp(X[:, column], knots, values) for column, knots, values in lines))


def members_by_formula(model, X, y, new, weights):
    """Each tree gives the factor times its leaf's mean of y over the factor."""
    rest, found = y / factor(model, X), []
    for tree, rows in zip(model, model.estimators_samples_, strict=True):
        shares = (tree.apply(new)[:, None] == tree.apply(X[rows])) * weights[rows]
        found.append(shares @ rest[rows] / shares.sum(axis=1))
    return np.transpose(found) * factor(model, new)[:, None]


@pytest.mark.parametrize("cv", [None, 3])
def test_the_formula(rng, cv):
    X, y = shops(rng, 550)
    model = advised(alpha=0.1, method="exact", min_samples_leaf=4, cv=cv).fit(X[:500], y[:500])
    assert model.trend_["form"] == "proportional"
    members = members_by_formula(model, X[:500], y[:500], X[500:], np.ones(500))
    assert_allclose(model.predict_members(X[500:]), members)
    expected = np.clip(
        bmm(members, alpha=0.1, method="exact", axis=1), y[:500].min(), y[:500].max()
    )
    assert_allclose(model.predict(X[500:]), expected)


def test_the_out_of_bag_prediction_and_the_slopes(rng):
    X, y = shops(rng, 500)
    model = advised(alpha=np.inf, oob_score=True).fit(X, y)
    missed = np.transpose([~np.isin(np.arange(500), rows) for rows in model.estimators_samples_])
    expected = members_by_formula(model, X, y, X, np.ones(500)).mean(axis=1, where=missed)
    # They differ by the row's own part in the slopes, which flatters the formula.
    assert np.median(np.abs(model.oob_prediction_ / expected - 1)) < 0.002
    assert np.abs(model.oob_prediction_ / y - 1).mean() > np.abs(expected / y - 1).mean()
    rises = np.diff(model.trend_["values"][1:, [1, 3]]) / np.diff(model.trend_["knots"][1:, [1, 3]])
    assert 0.1 < rises.mean() < 0.25  # the ridge shrinks the true 0.2


@regressors
def test_small_rows_gain_too_and_have_their_own_uncertainty(rng, model):
    X, y = shops(rng, 2600)
    model, X, y = advised(model).fit(X[:600], y[:600]), X[600:], y[600:]
    (mean, std), (low, high) = model.predict(X, True), model.predict_interval(X).T
    for rows in (X[:, 0] == 5, X[:, 0] == 1000):
        ours, plain = (abs(p / y - 1)[rows].mean() for p in (mean, model.ensemble_.predict(X)))
        assert ours < 0.9 * plain
        assert 0.84 < np.mean(((low <= y) & (y <= high))[rows]) < 0.96
        assert np.median(np.log(high / low)[rows]) < 1.5 * 0.2 * norm.ppf(0.95)
        assert 0.7 < np.std(((mean - y) / std)[rows]) < 1.3


@regressors
@pytest.mark.parametrize("params", [{}, {"alpha": 1.0, "method": "exact"}, {"alpha": np.inf}])
def test_zero_at_night(rng, model, params):
    X, y = solar(rng, 1000)
    model, night = advised(model, **params).fit(X[:600], y[:600]), X[600:][y[600:] == 0]
    assert model.trend_["form"] == "proportional"
    night = night[model.ensemble_.predict(night) == 0]
    if isinstance(model, BMMEnsembleRegressor):  # random cuts leave small leaves, which are pooled
        night = night[~model.predict_members(night).any(axis=1)]
    assert len(night) > 100
    assert_array_equal(model.predict(night), 0)
    assert_allclose(model.predict_quantiles(night, 0.5), 0, atol=0.1)


@pytest.mark.parametrize("kind", ["returns", "sensor", "wrong"])
def test_a_few_odd_targets_do_not_rule_it_out(rng, kind):
    X, y = solar(rng, 600)
    is_odd = rng.random(600) < 0.02
    odd = {"returns": -y * is_odd, "sensor": rng.normal(size=600), "wrong": 9 * y * is_odd}[kind]
    model = advised(oob_loss="absolute_error" if kind == "wrong" else "squared_error")
    assert model.fit(X, y + odd * (1 + (kind == "returns"))).trend_["form"] == "proportional"


def test_each_output_has_its_own_form(rng):
    X, y = shops(rng, 1200)
    Y = np.c_[y, X[:, 1:].sum(axis=1) + 0.1 * rng.normal(size=1200), np.full(1200, 3.0)]
    model = advised().fit(X[:600], Y[:600])
    assert list(model.trend_["form"]) == ["proportional", "additive", "none"]
    ours, plain = (((m.predict(X) - Y)[600:] ** 2).sum(axis=0) for m in (model, model.ensemble_))
    assert (ours <= [0.8, 0.5, 1] * plain).all()
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    session = InferenceSession(to_onnx(model, quantiles=[0.1, 0.9]).SerializeToString())
    predictions, quantiles = session.run(None, {"X": X})
    assert_allclose(predictions, model.predict(X), atol=1e-9)
    assert_allclose(quantiles, model.predict_interval(X, 0.8), atol=1e-9)


def test_true_stays_additive_and_auto_agrees_where_that_is_right(rng):
    X, y = shops(rng, 500)
    trend = advised(trend=True).fit(X, y).trend_
    assert trend is None or trend["form"] == "additive"
    y = X[:, 1:].sum(axis=1) + 0.1 * rng.normal(size=500)
    model = advised(trend=True).fit(X, y)
    assert model.trend_["form"] == "additive"
    assert_array_equal(advised().fit(X, y).predict(X), model.predict(X))


def test_rows_without_weight_do_not_count(rng):
    X, y = shops(rng, 1500)
    weights = rng.integers(4, size=700)
    model = advised().fit(X[:700], np.where(weights, y[:700], -y[:700]), weights)
    assert model.trend_["form"] == "proportional"
    assert np.median(abs(model.predict(X[700:]) / y[700:] - 1)) < 0.1


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(rng, unit):
    X, y = shops(rng, 400)
    model = advised(BMMEnsembleRegressor(ExtraTreesRegressor(12, min_samples_leaf=3)))
    assert np.isfinite(model.fit(X, unit * y).predict_interval(X)).all()
    assert unit < 1 or model.trend_["form"] == "proportional"  # trees do not split tiny targets


def test_many_zeros_and_a_few_huge_counts():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(2400, 5))
        rates = np.exp(1.5 * X[:, 0] + X[:, 1] - 2)
        y = rng.poisson(rates * rng.gamma(4, 0.25, size=2400))
        model = advised().fit(X[:600], y[:600])
        ours, plain = (np.mean((m.predict(X) - y)[600:] ** 2) for m in (model, model.ensemble_))
        ratios.append(ours / plain)
    assert np.mean(ratios) < 1.05


def test_the_plot_shows_the_path_without_it(rng):
    model = advised().fit(*shops(rng, 400))
    assert model.alpha_path_["loss"].min() < model.alpha_path_["rival_loss"].min()
    legend = AlphaPathDisplay.from_estimator(model).ax_.get_legend()
    assert legend.get_title().get_text() == "With the trend"
    plt.close("all")
