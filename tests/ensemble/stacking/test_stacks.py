"""What a stack computes, and that it is an ordinary estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_friedman1
from sklearn.dummy import DummyRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import BMMStackingClassifier, BMMStackingRegressor, bmm
from sklearn_bmm.inspection import shap_values

X, Y = make_friedman1(1300, n_features=5, noise=1.0, random_state=0)
LABELS = np.array(["low", "middle", "high"])[np.digitize(Y, [12, 17])]
TRAIN, TEST = slice(300), slice(300, None)
RIDGE, NEAR = ("ridge", Ridge()), ("near", KNeighborsRegressor())
CHECKED = {
    f"check_sample_weight_equivalence_on_{kind}_data": "repeated rows fall into other folds"
    for kind in ("dense", "sparse")
}


def frame(rows):
    table = pd.DataFrame(rows, columns=list("abcde"))
    table["d"] = [f"shop {int(8 * value)}" for value in table["d"]]
    return table.assign(e=table["e"].where(table["a"] > 0.1))


@pytest.fixture(scope="module")
def regressor():
    return BMMStackingRegressor(random_state=0).fit(frame(X[TRAIN]), Y[TRAIN])


@pytest.fixture(scope="module")
def classifier():
    return BMMStackingClassifier(random_state=0).fit(frame(X[TRAIN]), LABELS[TRAIN])


@pytest.mark.filterwarnings("ignore::UserWarning")  # tiny inputs, as in scikit-learn's own run
@parametrize_with_checks(
    [
        BMMStackingRegressor(["kernel", ("tree", DecisionTreeRegressor())]),
        BMMStackingClassifier(["kernel", ("tree", DecisionTreeClassifier())]),
    ],
    expected_failed_checks=lambda _: CHECKED,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_the_default_regressor_beats_its_parts_on_a_raw_frame(regressor):
    board = pd.DataFrame(regressor.leaderboard_).set_index("name")
    assert list(board.index) == ["forest", "boosting", "kernel", "net", "stack"]
    assert board["weight"][:4].sum() == pytest.approx(1)
    assert board["loss"]["stack"] == pytest.approx(
        np.mean((regressor.oob_prediction_ - Y[TRAIN]) ** 2)
    )
    assert board["loss"]["stack"] < 1.02 * board["loss"][:4].min()
    assert board["fit_time"]["stack"] > board["fit_time"][:4].sum()
    assert regressor.score(frame(X[TEST]), Y[TEST]) > 0.88


@pytest.mark.slow
def test_the_default_classifier_beats_a_logistic_regression(classifier):
    probabilities = classifier.predict_proba(frame(X[TEST]))
    assert_allclose(probabilities.sum(axis=1), 1)
    assert_array_equal(
        classifier.predict(frame(X[TEST])), classifier.classes_[probabilities.argmax(1)]
    )
    linear = LogisticRegression().fit(X[TRAIN], LABELS[TRAIN]).predict_proba(X[TEST])
    assert log_loss(LABELS[TEST], probabilities) < 0.8 * log_loss(LABELS[TEST], linear)
    held_out = log_loss(LABELS[TRAIN], classifier.oob_decision_function_)
    assert classifier.leaderboard_["loss"][-1] == pytest.approx(held_out)


@pytest.mark.parametrize("alpha", [0, 1, np.inf])
def test_a_part_is_the_bmm_of_its_folds(alpha):
    y = Y[TRAIN] + np.random.default_rng(0).lognormal(size=300)
    model = BMMStackingRegressor([NEAR], cv=KFold(5), alpha=alpha, random_state=0).fit(X[TRAIN], y)
    by_fold = [
        clone(NEAR[1]).fit(X[rows], y[rows]).predict(X[TEST]) for rows, _ in KFold(5).split(y)
    ]
    expected, spread = bmm(np.array(by_fold), alpha=alpha, axis=0), np.std(by_fold, axis=0)
    noise_of_draws = 0.06 * (alpha == 1) * spread
    assert np.all(np.abs(model.predict(X[TEST]) - expected) <= noise_of_draws + 1e-9)
    assert_allclose(model.oob_prediction_, cross_val_predict(NEAR[1], X[TRAIN], y, cv=KFold(5)))


def test_the_weights_have_the_least_held_out_error():
    model = BMMStackingRegressor([RIDGE, NEAR], cv=KFold(5)).fit(X, Y)
    first, second = (cross_val_predict(own, X, Y, cv=KFold(5)) for _, own in (RIDGE, NEAR))
    best = minimize(lambda w: np.mean((w * first + (1 - w) * second - Y) ** 2), 0.5).x[0]
    assert model.leaderboard_["weight"][0] == pytest.approx(best, abs=0.01)


def test_a_part_with_no_weight_is_not_stored():
    parts = [RIDGE, ("wrong", DummyRegressor(strategy="constant", constant=-100))]
    model = BMMStackingRegressor(parts, random_state=0).fit(X, Y)
    assert model.leaderboard_["weight"].tolist() == [1, 0, 1]
    assert b"DummyRegressor" not in pickle.dumps(model.set_params(estimators=None))


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_it_pickles_without_a_private_class_and_a_row_is_alike_in_any_batch(name, request):
    model, rows = request.getfixturevalue(name), frame(X[TEST])
    method = "predict" if name == "regressor" else "predict_proba"
    stored, expected = pickle.dumps(model), getattr(model, method)(rows)
    assert b"sklearn_bmm." not in stored
    assert_array_equal(getattr(pickle.loads(stored), method)(rows), expected)
    assert_allclose(getattr(model, method)(rows[7:8][list("edcba")]), expected[7:8], rtol=1e-6)


def test_a_search_reaches_alpha_and_a_parts_parameters():
    pipeline = make_pipeline(StandardScaler(), BMMStackingRegressor([RIDGE], random_state=0))
    grid = {"bmmstackingregressor__alpha": [0.1, 1], "bmmstackingregressor__ridge__alpha": [1e5, 1]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X[TRAIN], Y[TRAIN])
    assert search.best_params_["bmmstackingregressor__ridge__alpha"] == 1
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    assert (
        BMMStackingRegressor(["net", RIDGE]).set_params(ridge=NEAR[1]).estimators[1][1] is NEAR[1]
    )


def test_a_users_pipeline_gets_the_table_as_it_was_given():
    shops = make_pipeline(make_column_transformer((OneHotEncoder(), ["d"])), Ridge())
    model = BMMStackingRegressor([("shops", shops)], cv=KFold(5)).fit(frame(X), Y)
    assert_allclose(model.oob_prediction_, cross_val_predict(shops, frame(X), Y, cv=KFold(5)))


def test_a_users_pipeline_may_take_documents():
    texts = [f"{word} thing {number}" for number in range(30) for word in ("good", "bad")]
    words = make_pipeline(CountVectorizer(), LogisticRegression())
    model = BMMStackingClassifier([("words", words)], random_state=0).fit(texts, [1, 0] * 30)
    assert model.predict(["a good one", "a bad one"]).tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("part", ["boosting", "kernel", "net", RIDGE], ids=str)
def test_a_row_of_weight_zero_is_not_learned_from(part):
    weights = 1.0 * (np.arange(300) % 3 > 0)
    model = BMMStackingRegressor([part], random_state=0)
    right = clone(model).fit(X[TRAIN], Y[TRAIN], weights).predict(X[TEST])
    wrong = model.fit(X[TRAIN], np.where(weights, Y[TRAIN], 1e3), weights).predict(X[TEST])
    assert_allclose(wrong, right, rtol=1e-6)


@pytest.mark.parametrize("part", ["boosting", "kernel", "net"])
def test_heavy_rows_count_for_more(part):
    is_heavy = np.arange(300) % 2 == 0
    model = BMMStackingRegressor([part], random_state=0).fit(
        X[TRAIN], 1.0 * is_heavy, 1 + 8 * is_heavy
    )
    assert model.predict(X[TEST]).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("part", "arguments", "reason"),
    [
        (NEAR, (X, Y, np.arange(1300.0)), "'near' .*takes no sample_weight"),
        ("net", (csr_array(X), Y), "'net' .*sparse"),
    ],
)
def test_a_part_that_cannot_serve_is_left_out_and_said_to_be(part, arguments, reason):
    with pytest.warns(UserWarning, match=reason):
        model = BMMStackingRegressor([part, RIDGE], random_state=0).fit(*arguments)
    alone = BMMStackingRegressor([RIDGE], random_state=0).fit(*arguments)
    assert_array_equal(model.predict_interval(arguments[0]), alone.predict_interval(arguments[0]))
    assert np.isnan(model.leaderboard_["loss"][0])


@pytest.mark.parametrize("part", ["boosting", "kernel", "net"])
def test_a_tiny_table_with_a_class_of_one_row(part):
    labels = np.array([0, 1] * 6 + [2])
    model = BMMStackingClassifier([part], random_state=0).fit(X[:13], labels)
    probabilities = model.predict_proba(X[TEST])
    assert probabilities.shape == (1000, 3)
    assert_allclose(probabilities.sum(axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["boosting", "kernel", "net"])
def test_a_row_far_outside_gets_the_answer_at_the_edge(part):
    model = BMMStackingRegressor([part], random_state=0).fit(X[TRAIN], Y[TRAIN])
    edge = np.c_[X[TEST, :4], np.ones(1000)]
    assert_allclose(model.predict(edge * [1, 1, 1, 1, 1e30]), model.predict(edge))


def test_shapley_values_of_a_linear_part_have_their_closed_form():
    slopes = np.arange(1.0, 6)
    model = BMMStackingRegressor([("line", LinearRegression())]).fit(X, X @ slopes)
    found = shap_values(model, X[:3], background=X[3:13], random_state=0)
    assert_allclose(found.values, (X[:3] - X[3:13].mean(axis=0)) * slopes, atol=1e-8)


def test_shapley_values_add_up_on_a_raw_frame(classifier):
    rows = frame(X[TRAIN])
    found = shap_values(classifier, rows[:2], background=rows[:5], random_state=0)
    assert_allclose(
        found.base_values + found.values.sum(axis=1), classifier.predict_proba(rows[:2]), atol=1e-6
    )


@pytest.mark.parametrize(
    "params",
    [
        {"estimators": []},
        {"estimators": ["nets"]},
        {"estimators": [Ridge()]},
        {"estimators": [RIDGE, RIDGE]},
        {"estimators": [("cv", Ridge())]},
        {"time_limit": 0},
        {"time_limit": "1"},
        {"alpha": -1},
        {"cv": "five"},
    ],
    ids=str,
)
def test_a_refused_refit_names_the_parameter_and_keeps_the_model(params):
    model = BMMStackingRegressor([RIDGE]).fit(X[TRAIN], Y[TRAIN])
    expected = model.predict(X[TEST])
    with pytest.raises((TypeError, ValueError), match=next(iter(params))):
        model.set_params(**params).fit(X[TEST, :3], Y[TEST])
    assert_array_equal(model.predict(X[TEST]), expected)


@pytest.mark.parametrize("n_values", [1, 3, 1000])
def test_the_kernels_blocks_hold_neighbours(rng, monkeypatch, n_values):
    monkeypatch.setattr("sklearn_bmm._learners._kernel._ROWS_OF_A_BLOCK", 40)
    X = rng.integers(n_values, size=(800, 2)) / n_values
    y = np.sin(6 * X[:, 0]) * np.cos(6 * X[:, 1])
    model = BMMStackingRegressor(["kernel"], cv=3, random_state=0).fit(X[:600], y[:600])
    predictions = model.predict(X[600:])
    assert np.abs(predictions - y[600:]).mean() < 0.05
    assert_allclose([model.predict([row])[0] for row in X[600:610]], predictions[:10], atol=1e-9)
