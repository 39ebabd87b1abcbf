"""What the estimators give with no option set."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeRegressor

import sklearn_bmm as sb

OPTIONS = {"n_estimators": 30, "random_state": 0}
FOREST, BOOSTED = sb.BMMRandomForest(**OPTIONS), sb.BMMBoostedForest(**OPTIONS)
STACK = sb.BMMStackingRegressor(["forest", "boosting"], cv=None, random_state=0)


def linear(rng, n_rows):
    X = rng.normal(size=(n_rows, 4))
    return X, 20 + X @ [4, 2, 1, 0] + rng.normal(size=n_rows)


def wholesale(rng, X):
    return np.exp(3 + 0.4 * X[:, 0] + 0.3 * rng.normal(size=1000)) * np.r_[[50] * 30, [1] * 970]


def claims(rng, X):
    return np.r_[rng.gamma(2, 2000, 8), np.zeros(992)]


def refunds(rng, X):
    return -wholesale(rng, X)


def profits(rng, X):
    return X[:, 0] + rng.normal(size=1000) + np.r_[[60] * 30, [0] * 970]


def coverage(model, X, y):
    low, high = model.predict_interval(X).T
    return np.mean((low <= y) & (y <= high))


@pytest.mark.slow
@pytest.mark.parametrize("target", [wholesale, claims, refunds, profits])
@pytest.mark.parametrize(
    "model",
    [
        FOREST,
        BOOSTED,
        sb.BMMBaggingRegressor(**OPTIONS),
        pytest.param(STACK, marks=pytest.mark.slow),
    ],
)
def test_rare_large_targets_count_in_the_total(rng, model, target):
    X = rng.normal(size=(6000, 4))
    y = target(rng, X[:1000])
    model = clone(model).fit(X[:1000], y)
    assert model.predict(X[1000:]).mean() == pytest.approx(y.mean(), rel=0.15)
    if hasattr(model, "oob_prediction_"):
        assert np.nanmean(model.oob_prediction_) == pytest.approx(y.mean(), rel=0.02)


def test_alpha_alone_keeps_the_total_and_absolute_error_does_not(rng):
    X = rng.normal(size=(4000, 4))
    y = wholesale(rng, X[:1000])
    kept = clone(FOREST).set_params(alpha="oob").fit(X[:1000], y)
    assert kept.predict(X[1000:]).mean() == pytest.approx(y.mean(), rel=0.2)
    robust = clone(FOREST).set_params(oob_loss="absolute_error").fit(X[:1000], y)
    assert robust.predict(X[1000:]).mean() == pytest.approx(y[30:].mean(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [FOREST, BOOSTED])
def test_very_uneven_weights_keep_the_total_of_the_training_rows(rng, model):
    X, weights = rng.normal(size=(800, 4)), np.exp(2.5 * rng.normal(size=800))
    y = np.exp(0.5 * X[:, 0] + 1.5 * rng.normal(size=800))
    predictions = clone(model).fit(X, y, weights).predict(X)
    assert predictions @ weights == pytest.approx(y @ weights, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("model", [FOREST, BOOSTED])
@pytest.mark.parametrize("factors", [[100], [-1000], [1e5], [300, 200]])
def test_a_typo_does_not_move_the_rows_far_from_it(rng, model, factors):
    X, y = linear(rng, 2000)
    given = np.r_[y[: len(factors)] * factors, y[len(factors) : 800]]
    errors = [
        clone(own).fit(X[:800], given).predict(X[800:]) - y[800:]
        for own in (model, RandomForestRegressor(**OPTIONS))
    ]
    assert abs(np.median(errors[0])) < abs(np.median(errors[1])) + 0.25
    assert np.median(abs(errors[0])) < 1.05 * np.median(abs(errors[1]))


@pytest.mark.slow
@pytest.mark.parametrize("model", [FOREST, BOOSTED, STACK])
def test_it_says_once_that_a_few_rows_hold_the_total(rng, model):
    X, y = linear(rng, 200)
    with pytest.warns(UserWarning, match="1 of 200 .*absolute_error.*alpha.*Inlier") as caught:
        clone(model).fit(X, np.r_[1e5, y[1:]])
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [FOREST, BOOSTED])
def test_ordinary_amounts_and_a_robust_loss_get_no_such_word(rng, model):
    X, y = linear(rng, 300)
    assert clone(model).fit(X, np.exp(y / 7)).n_outputs_ == 1
    assert (
        clone(model).set_params(oob_loss="absolute_error").fit(X, np.r_[1e5, y[1:]]).score(X, y) > 0
    )


@pytest.mark.parametrize("kind", [sb.BMMRandomForestClassifier, sb.BMMBoostedForestClassifier])
def test_each_class_keeps_its_share(rng, kind):
    X = rng.normal(size=(6000, 4))
    y = np.digitize(X[:, 0] + rng.normal(size=6000), [1, 2.5])
    model = kind(**OPTIONS, **{"oob_score": True} if "Random" in kind.__name__ else {})
    shares = np.bincount(y[:1500]) / 1500
    model.fit(X[:1500], y[:1500])
    assert_allclose(np.nanmean(model.oob_decision_function_, axis=0), shares, rtol=0.02)
    assert_allclose(model.predict_proba(X[1500:]).mean(axis=0), shares, rtol=0.2)


@pytest.mark.parametrize("kind", [sb.BMMRandomForestRegressor, sb.BMMBaggingRegressor])
def test_the_default_tunes_itself_with_a_trend_and_a_number_has_neither(rng, kind):
    X, y = linear(rng, 1500)
    model = kind(**OPTIONS).fit(X[:500], y[:500])
    assert model.trend_ is not None
    errors = [np.square(own.predict(X[500:]) - y[500:]).mean() for own in (model, model.ensemble_)]
    assert errors[0] < 0.85 * errors[1]
    model.set_params(alpha=0.1, method="exact").fit(X[:500], y[:500])
    members = np.transpose([tree.predict(X[:9]) for tree in model])
    assert_allclose(model.predict(X[:9]), sb.bmm(members, alpha=0.1, axis=1))
    assert sb.BMMBoostedForestRegressor is sb.BMMBoostedForest


@pytest.mark.parametrize(
    "model",
    [
        sb.BMMRandomForest(8, warm_start=True),
        sb.BMMRandomForest(8, bootstrap=False),
        sb.BMMRandomForest(8, monotonic_cst=[1, 0, 0, 0, 0]),
        sb.BMMBaggingRegressor(Ridge()),
        sb.BMMBaggingRegressor(make_pipeline(StandardScaler(), DecisionTreeRegressor())),
        sb.BMMBaggingRegressor(warm_start=True),
    ],
)
@pytest.mark.parametrize("n_rows", [1, 5, 120])
def test_the_default_fits_what_rules_a_trend_out(X, y, model, n_rows):
    model = clone(model).fit(X[:n_rows], y[:n_rows])
    model.set_params(n_estimators=12).fit(X[:n_rows], y[:n_rows])
    assert len(model) == 12
    assert np.isfinite(model.predict(X)).all()


def test_the_default_takes_sparse_rows(X, y):
    assert clone(FOREST).fit(sparse.csr_array(X), y).score(sparse.csr_array(X), y) > 0.7


def test_a_merge_that_a_trend_rules_out_names_the_way(rng):
    first, second = (clone(FOREST).fit(*linear(rng, 300)) for _ in range(2))
    with pytest.raises(ValueError, match="alpha=1"):
        first.estimators_ += second.estimators_


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1, "oob", "auto"])
def test_duplicates_do_not_pass_for_out_of_bag_rows(rng, alpha):
    X, y = linear(rng, 2400)
    model = clone(FOREST).set_params(alpha=alpha, oob_score=True)
    model.fit(np.repeat(X[:400], 2, axis=0), np.repeat(y[:400], 2))
    assert model.oob_score_ == pytest.approx(model.score(X[400:], y[400:]), abs=0.04)
    assert coverage(model, X[400:], y[400:]) > 0.83
    classifier = sb.BMMRandomForestClassifier(alpha=alpha, oob_score=True, **OPTIONS)
    labels = rng.integers(2, size=400)
    assert classifier.fit(np.repeat(X[:400], 2, axis=0), np.repeat(labels, 2)).oob_score_ < 0.62


def test_an_encoder_in_a_pipeline_does_not_flatter_the_forest(rng):
    ids = rng.integers(0, 40, (5000, 20))
    y = rng.normal(0, 0.15, (20, 40))[np.arange(20), ids].sum(axis=1) + rng.normal(size=5000)
    X = pd.DataFrame(ids.astype(str)).add_prefix("c").radd("v")
    forest = sb.BMMRandomForest(60, max_features=0.3, alpha=1, oob_score=True, random_state=0)
    model = make_pipeline(sb.TableEncoder(random_state=0), forest).fit(X[:2000], y[:2000])
    assert forest.oob_score_ < model.score(X[2000:], y[2000:]) + 0.07


@pytest.mark.parametrize("kind", [sb.BMMRandomForestClassifier, sb.BMMBoostedForestClassifier])
def test_visits_of_the_same_patients_do_not_make_it_sure(rng, kind):
    patient = np.repeat(np.arange(600), 6)
    X = rng.normal(size=(600, 6))[patient] + 0.15 * rng.normal(size=(3600, 6))
    y = (X[::6, 0] + 1.5 * rng.normal(size=600) > 0)[patient].astype(int)
    probabilities = kind(60, random_state=0).fit(X[:1200], y[:1200]).predict_proba(X[1200:])
    assert np.mean(probabilities[np.arange(2400), y[1200:]] < 0.01) < 0.04


def test_a_stack_refuses_what_has_learned_from_targets_and_is_frozen(X, y):
    ridge, encoder = FrozenEstimator(Ridge().fit(X, y)), FrozenEstimator(TargetEncoder().fit(X, y))
    scaler = FrozenEstimator(StandardScaler().fit(X))
    for part in (ridge, make_pipeline(scaler, ridge), make_pipeline(encoder, Ridge())):
        with pytest.raises(ValueError, match="'old' with a frozen"):
            sb.BMMStackingRegressor(["kernel", ("old", part)]).fit(X, y)
    model = sb.BMMStackingRegressor([("new", make_pipeline(scaler, Ridge()))]).fit(X, y)
    assert model.score(X, y) > 0.5


@pytest.mark.parametrize("is_an_amount", [False, True])
@pytest.mark.parametrize("options", [{}, {"alpha": 1, "oob_score": True}, {"method": "approx"}])
def test_a_drop_ins_quantiles_obey_its_constraints(rng, options, is_an_amount):
    X, y = linear(rng, 2000)
    y = np.exp(y / 6) if is_an_amount else y
    model = clone(FOREST).set_params(monotonic_cst=[1, 0, 0, 0], **options).fit(X[:600], y[:600])
    line = np.c_[np.linspace(-3, 3, 80), np.zeros((80, 3))]
    quantiles = model.predict_quantiles(line, [0.05, 0.5, 0.95])
    assert np.diff(quantiles, axis=0).min() > -1e-9
    assert coverage(model, X[600:], y[600:]) > 0.84
    sb.to_onnx(model, line, quantiles=[0.05, 0.95])  # which checks its graph on these rows
    assert_array_equal(sb.compact(model).predict_quantiles(line, [0.05, 0.5, 0.95]), quantiles)


@pytest.mark.parametrize(
    "kind", [sb.BMMRandomForestClassifier, sb.BMMBoostedForestClassifier, sb.BMMStackingClassifier]
)
def test_a_target_of_ids_is_refused_at_once(kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The number of unique classes")  # scikit-learn's own
        with pytest.raises(ValueError, match=r"at most 2,000 classes.*20,000.*an id"):
            kind().fit(np.zeros((20_000, 1)), np.arange(20_000))


def test_too_few_forecasts_give_no_intervals():
    X, y = make_friedman1(200, random_state=0)
    model = clone(BOOSTED).set_params(cv=TimeSeriesSplit(2, test_size=5)).fit(X, y)
    assert model.score(X, y) > 0.5
    with pytest.raises(ValueError, match="at least 20 forecasts"):
        model.predict_interval(X)
