"""Monotonic constraints, the Poisson loss, class weights and many classes."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import balanced_accuracy_score, d2_tweedie_score, roc_auc_score
from sklearn.model_selection import TimeSeriesSplit

from sklearn_bmm import BMMBoostedForest, BMMBoostedForestClassifier, compact, to_onnx
from sklearn_bmm.export._graph import run
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

GRADES = pd.CategoricalDtype(["poor", "fair", "good"], ordered=True)
SWEEPS = {
    "income": (1, np.linspace(-4, 4, 25)),
    "debt": (-1, [f"${value:,}" for value in range(0, 12000, 700)]),
    "grade": (1, pd.Categorical(GRADES.categories, dtype=GRADES)),
    "owner": (-1, np.array([False, True], dtype=object)),
}
SIGNS = {name: sign for name, (sign, _) in SWEEPS.items()}


def loans(n_rows=600, seed=0):
    """The truth breaks every constraint somewhere, and interacts with a free column."""
    rng = np.random.default_rng(seed)
    income, age, noise = rng.normal(size=(3, n_rows))
    debt, grade, owner, shop = rng.integers([[9000], [3], [2], [6]], size=(4, n_rows))
    y = (income + np.sin(3 * income)) * (1 + 2 * (age > 0)) + np.cos(debt / 1500) + noise / 2
    y += (grade == 1) + owner * age + shop / 2
    X = pd.DataFrame({"shop": np.array(list("abcdef"))[shop], "income": income, "age": age})
    X["debt"] = [f"${value:,}" for value in debt]
    X["grade"] = pd.Categorical.from_codes(grade, dtype=GRADES)
    X["owner"] = pd.Series(owner == 1, dtype=object)
    return X.mask(rng.random(X.shape) < 0.08), y


def steps_along(predict, X, name, values):
    rows = X.iloc[np.repeat(np.arange(len(X)), len(values))].reset_index(drop=True)
    rows[name] = pd.concat([pd.Series(values)] * len(X), ignore_index=True)
    return np.diff(predict(rows).reshape(len(X), len(values), -1), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numbers", "prices", "counts", "classes", "forecasts"])
def test_no_row_ever_moves_the_wrong_way(kind):
    X, y = loans()
    options = {"monotonic_cst": SIGNS, "random_state": 0}
    if kind == "classes":
        model = BMMBoostedForestClassifier(20, class_weight="balanced", **options).fit(X, y > 2)
        methods = [lambda rows: model.predict_proba(rows)[:, 1]]
    else:
        y = {"prices": np.exp(y / 3), "counts": np.floor(np.exp(y / 3))}.get(kind, y)
        options |= {"counts": {"oob_loss": "poisson"}}.get(kind, {})
        options |= {"forecasts": {"cv": TimeSeriesSplit(2)}}.get(kind, {})
        model = BMMBoostedForest(20, **options).fit(X, y)
        methods = [model.predict, compact(model).predict, model.predict_interval]
    new = loans(60, seed=1)[0]
    for predict in methods:
        for name, (sign, values) in SWEEPS.items():
            assert (sign * steps_along(predict, new, name, values)).min() >= -1e-12, name
        assert steps_along(predict, new, "income", [-1.0, 1.0]).mean() > 0.1


def numbers(n_rows=900):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3))
    y = np.maximum(X[:, 0], 0) * 3 * (X[:, 1] > 0) + rng.normal(0, 0.3, n_rows)
    return X, y


@pytest.mark.parametrize("has_classes", [False, True])
def test_a_list_serves_an_array_and_every_copy_agrees(has_classes):
    X, y = numbers()
    X[::7, 0] = X[::5, 1] = np.nan
    kind = BMMBoostedForestClassifier if has_classes else BMMBoostedForest
    model = kind(20, monotonic_cst=[1, 0, 0], random_state=0).fit(X, y > 1 if has_classes else y)
    method = "predict_proba" if has_classes else "predict"
    expected = getattr(model, method)(X)
    for each in (model, compact(model)):
        assert_array_equal(getattr(pickle.loads(pickle.dumps(each)), method)(X), expected)
    graph = to_onnx(model, quantiles=None if has_classes else [0.05, 0.95])
    outputs = run(graph, {graph.graph.input[0].name: X.astype(np.float32)})
    assert_allclose(outputs[has_classes], expected, atol=1e-9)
    if not has_classes:
        assert_allclose(outputs[1], model.predict_interval(X), atol=1e-9)
    assert model.feature_importances_.argmin() == 2
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert shap_values(model, X[:2], X[:20], n_permutations=4).values.shape[:2] == (2, 3)
    found = oob_permutation_importance(model, X, y > 1 if has_classes else y, random_state=0)
    assert found.importances_mean.argmin() == 2


@pytest.mark.slow
@pytest.mark.parametrize("container", [np.asarray, csr_array])
def test_interactions_are_learned_as_by_constrained_boosting_and_held_out_figures_hold(container):
    X, y = numbers(3000)
    model = BMMBoostedForest(40, monotonic_cst={0: 1}, random_state=0)
    model.fit(container(X[:1000]), y[:1000])
    peer = HistGradientBoostingRegressor(monotonic_cst=[1, 0, 0]).fit(X[:1000], y[:1000])
    ours, theirs = (np.mean((own.predict(X[1000:]) - y[1000:]) ** 2) for own in (model, peer))
    assert ours < 1.2 * theirs < 0.2 * y.var()
    assert np.mean((model.oob_prediction_ - y[:1000]) ** 2) > 0.9 * ours
    low, high = model.predict_interval(container(X[1000:])).T
    assert 0.87 < np.mean((low <= y[1000:]) & (y[1000:] <= high)) < 0.96


def test_held_out_probabilities_do_not_flatter_on_noise_with_a_rare_class():
    areas = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.integers(30, size=(2000, 4))).map("level {}".format)
        X[4], y = rng.normal(size=2000), rng.random(2000) < 0.04
        model = BMMBoostedForestClassifier(10, monotonic_cst={4: 1}, random_state=0).fit(X, y)
        areas.append(roc_auc_score(y, model.oob_decision_function_[:, 1]))
    assert np.mean(areas) < 0.55


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"shop": 1}, "got the column 'shop', which holds categories"),
        ({"day": 1}, "got the column 'day', which holds dates"),
        ({"wage": 1}, r"name columns among .* got \['wage'\]"),
        ({"age": 2}, "-1, 0 or 1 for 'age'; got 2"),
        ([1, 0], "an entry for each of 7 columns"),
        ("income", "an entry for each of 7 columns"),
    ],
)
def test_bad_constraints_are_named_and_lose_nothing(constraints, message):
    X, y = loans(100)
    X["day"] = pd.date_range("2020-01-01", periods=100)
    model = BMMBoostedForest(5, monotonic_cst={"age": 1}, random_state=0).fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(monotonic_cst=constraints).fit(X, y)
    assert_array_equal(model.predict(X), before)


def test_constraints_need_one_output_or_two_classes_and_zeros_are_none():
    X, y = numbers(100)
    with pytest.raises(ValueError, match="monotonic_cst must be None unless y has two classes"):
        BMMBoostedForestClassifier(monotonic_cst=[1, 0, 0]).fit(X, np.arange(100) % 3)
    with pytest.raises(ValueError, match="one output with monotonic_cst; got 2"):
        BMMBoostedForest(monotonic_cst=[1, 0, 0]).fit(X, np.c_[y, y])
    zeros, none = (
        BMMBoostedForest(10, monotonic_cst=own, random_state=0).fit(X, y) for own in ([0] * 3, None)
    )
    assert_array_equal(zeros.predict(X), none.predict(X))


@pytest.mark.parametrize("n_rows", [1, 2, 6])
def test_a_tiny_polars_table_is_fitted_and_has_no_intervals(n_rows):
    X = pl.DataFrame({"a": np.arange(n_rows) * 1.0, "b": [True] * n_rows})
    y = 1.0 + np.arange(n_rows)
    model = BMMBoostedForest(monotonic_cst={"a": 1, "b": 1}, oob_loss="poisson").fit(X, y)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.5)
    with pytest.raises(ValueError, match="predict_interval needs at least 20 held-out rows"):
        model.predict_interval(X)


def claims(n_rows, interaction=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X, exposure = rng.uniform(-1, 1, (n_rows, 3)), rng.uniform(0.01, 1, n_rows)
    truth = 0.3 * np.exp(X[:, 0] - X[:, 1] + interaction * X[:, 0] * X[:, 2])
    return X, rng.poisson(truth * exposure) / exposure, exposure, truth


@pytest.mark.slow
@pytest.mark.parametrize("interaction", [0, 2])
def test_poisson_matches_a_glm_and_beats_it_where_rates_interact(interaction):
    X, rates, exposure, _ = claims(6000, interaction)
    new, _, _, truth = claims(4000, interaction, seed=1)
    model = BMMBoostedForest(30, oob_loss="poisson", random_state=0).fit(X, rates, exposure)
    glm = PoissonRegressor(alpha=1e-6).fit(X, rates, exposure)
    ours, theirs = (d2_tweedie_score(truth, own.predict(new), power=1) for own in (model, glm))
    assert ours > (theirs + 0.15 if interaction else theirs - 0.04)
    assert model.oob_prediction_ @ exposure == pytest.approx(rates @ exposure, rel=0.01)
    assert model.predict(X) @ exposure == pytest.approx(rates @ exposure, rel=0.02)
    assert model.predict(100 * new).min() > 0
    assert model.predict_cdf(new, 0).mean() == pytest.approx(
        np.average(rates == 0, weights=exposure), abs=0.03
    )


def test_poisson_takes_costs_in_any_unit_and_ignores_rows_without_exposure():
    X, rates, exposure, truth = claims(3000)
    costs = rates * np.random.default_rng(1).gamma(2, 0.5, 3000)
    exposure[::10] = 0
    model = BMMBoostedForest(10, oob_loss="poisson", random_state=0)
    expected = model.fit(X, costs, exposure).predict(X)
    assert d2_tweedie_score(truth, expected, power=1) > 0.8
    costs[::10] = np.resize([np.nan, np.inf, -5], 300)
    assert_allclose(model.fit(X, 2**20 * costs, 8 * exposure).predict(X), 2**20 * expected, 1e-4)


@pytest.mark.slow
def test_poisson_refuses_what_has_no_logarithm():
    X, y = numbers(50)
    for target in (y, 0 * y):
        with pytest.raises(ValueError, match="no negative value with oob_loss='poisson'"):
            BMMBoostedForest(oob_loss="poisson").fit(X, target)
    with pytest.raises(ValueError, match=r"oob_loss must be .*'poisson'.*got 'gamma'"):
        BMMBoostedForest(oob_loss="gamma").fit(X, y)


@pytest.mark.slow
def test_class_weights_give_what_a_weighted_loss_aims_at():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3))
    y = np.where(2 * X[:, 0] + rng.logistic(size=6000) > 3.5, "rare", "usual")
    train, test = slice(2000), slice(2000, None)
    plain = BMMBoostedForestClassifier(20, random_state=0).fit(X[train], y[train])
    for weights in ("balanced", {"rare": 4}):
        model = BMMBoostedForestClassifier(20, class_weight=weights, random_state=0)
        ours = model.fit(X[train], y[train]).predict_proba(X[test])
        peer = LogisticRegression(class_weight=weights).fit(X[train], y[train])
        assert np.abs(ours - peer.predict_proba(X[test])).mean() < 0.04
        assert model.oob_decision_function_[:, 0].mean() == pytest.approx(
            ours[:, 0].mean(), abs=0.03
        )
        scores = [balanced_accuracy_score(y[test], own.predict(X[test])) for own in (model, peer)]
        assert scores[0] > scores[1] - 0.02
        assert_array_equal(ours[:, 0].argsort(), plain.predict_proba(X[test])[:, 0].argsort())
        assert_array_equal(compact(model).predict_proba(X[test]), ours)
    for bad in ("even", {"other": 2}, {"rare": -1}, {"rare": 0, "usual": 0}):
        with pytest.raises(ValueError, match="class_weight must"):
            model.set_params(class_weight=bad).fit(X, y)


def test_many_classes_need_no_draws_and_still_gain_from_the_additive_model():
    rng = np.random.default_rng(0)
    y = rng.integers(40, size=1600)
    X = rng.normal(size=(40, 6))[y] + rng.normal(0, 0.6, (1600, 6))
    model = BMMBoostedForestClassifier(20, random_state=0).fit(X[:800], y[:800])
    assert model.forest_.draws_ is None
    whole, forest = (
        np.square(own.predict_proba(X[800:]) - np.eye(40)[y[800:]]).sum(axis=1).mean()
        for own in (model, model.forest_)
    )
    assert whole < 0.95 * forest
