"""What the boosted estimators take, the stacks take too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklearn_bmm import BMMBoostedForestClassifier, BMMStackingClassifier, BMMStackingRegressor


def statuses(model):
    return dict(zip(model.leaderboard_["name"], model.leaderboard_["status"], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("has_classes", [False, True])
def test_a_constraint_holds_and_parts_that_cannot_obey_are_left_out(has_classes, rng):
    X = rng.normal(size=(500, 3))
    y = X[:, 0] + 2 * np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=500)
    kind = BMMStackingClassifier if has_classes else BMMStackingRegressor
    model = kind(monotonic_cst=[1, 0, 0], random_state=0).fit(X, y > 0 if has_classes else y)
    assert [name for name, own in statuses(model).items() if "monotonic_cst" in own] == [
        "kernel",
        "net",
    ]
    for others in rng.normal(size=(5, 2)):
        line = np.c_[np.linspace(-5, 5, 200), np.tile(others, (200, 1))]
        found = model.predict_proba(line)[:, 1:] if has_classes else model.predict_interval(line)
        assert (np.diff(found, axis=0) >= -1e-9).all()


@pytest.mark.slow
def test_the_absolute_error_aims_at_the_median(rng):
    X = rng.normal(size=(1200, 2))
    y = 3 * X[:, 0] + 40 * (rng.random(1200) < 0.15) + rng.normal(size=1200)
    model = BMMStackingRegressor(oob_loss="absolute_error", random_state=0).fit(X[:800], y[:800])
    assert np.median(np.abs(model.predict(X[800:]) - 3 * X[800:, 0])) < 1.5  # the mean lies 6 off
    assert "absolute_error" in statuses(model)["net"]
    assert model.leaderboard_["loss"][-1] == pytest.approx(
        np.abs(y[:800] - model.oob_prediction_).mean()
    )


def test_the_poisson_loss_gives_rates_above_zero_and_their_total(rng):
    X, exposure = rng.normal(size=(1500, 3)), rng.uniform(0.1, 2, 1500)
    rates = rng.poisson(np.exp(X[:, 0] * (X[:, 1] > 0) - 1) * exposure) / exposure
    model = BMMStackingRegressor(oob_loss="poisson", random_state=0).fit(X, rates, exposure)
    assert statuses(model)["boosting"] == "fitted"
    assert model.predict(X).min() > 0
    assert exposure @ model.oob_prediction_ == pytest.approx(exposure @ rates, rel=0.03)
    with pytest.raises(ValueError, match="no negative value"):
        model.fit(X, rates - 1)


@pytest.mark.parametrize(
    "plain", [BMMStackingClassifier(["kernel"]), BMMBoostedForestClassifier(15)]
)
def test_class_weights_multiply_the_odds_and_a_broken_row_is_still_known(plain, rng):
    X = rng.normal(size=(400, 2))
    y = 3 * X[:, 0] + rng.normal(size=400) > 2
    plain = clone(plain).set_params(random_state=0).fit(X, y)
    model = clone(plain).set_params(class_weight={True: 5}).fit(X, y)
    odds = [np.divide(*own.predict_proba(X).T) for own in (plain, model)]
    assert_allclose(odds[0], 5 * odds[1])
    assert 0.1 < model.predict_proba([[9999, 0]])[0, 1] < 0.7


def test_each_of_two_outputs_is_as_good_as_alone(rng):
    X = rng.normal(size=(700, 3))
    Y = np.c_[np.sin(X.sum(axis=1)), 1000 * X[:, 0] * X[:, 1]]
    both = BMMStackingRegressor(["kernel"], random_state=0).fit(X[:400], Y[:400])
    alone = [clone(both).fit(X[:400], y[:400]).predict(X[400:]) for y in Y.T]
    assert_allclose(both.predict(X[400:]), np.transpose(alone), rtol=0.03, atol=0.03)


def test_a_part_that_fails_on_text_gets_numbers_with_a_notice(rng):
    X = pd.DataFrame({"shop": rng.choice(list("abc"), 300), "x": rng.normal(size=300)})
    y = 3.0 * (X["shop"] == "a") + X["x"]
    X.loc[::30, "x"] = np.nan
    with pytest.warns(UserWarning, match="'forest' failed on the raw table.*'encoded'"):
        model = BMMStackingRegressor([("forest", Ridge())], random_state=0).fit(X, y)
    asked = BMMStackingRegressor([("forest", Ridge(), "encoded")], random_state=0).fit(X, y)
    assert_allclose(model.predict(X), asked.predict(X))
    assert model.score(X, y) > 0.9
    assert asked.set_params(forest=Ridge(2)).estimators[0][2] == "encoded"


def test_a_part_that_asks_for_groups_gets_them(rng):
    X, groups = rng.normal(size=(200, 2)), np.arange(200) % 10
    search = GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=GroupKFold(2))
    model = BMMStackingRegressor([("search", search), ("plain", Ridge())])
    assert set(statuses(model.fit(X, X[:, 0], groups=groups)).values()) == {"fitted"}
