"""A fitted model can be edited like a forest, and always predicts what its deep copy predicts."""

from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest, bmm


@pytest.fixture(params=[BMMRandomForest, BMMBaggingRegressor])
def model(request, X, y):
    fitted = request.param(n_estimators=20, alpha=0.1, random_state=0).fit(X, y)
    fitted.predict(X)
    return fitted


def bmm_of(members, X, alpha=0.1):
    predictions = [member.predict(X) for member in members]
    return bmm(predictions, alpha=alpha, method="sample", random_state=0)


def test_it_is_a_sequence_of_its_members_and_always_true(model):
    assert len(model) == 20
    assert model[0] is model.estimators_[0]
    assert list(model) == model[:] == model.ensemble_.estimators_
    assert model
    assert clone(model)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: setattr(model, "alpha_", 0),
        lambda model: setattr(model, "method_", "approx"),
        lambda model: setattr(model, "draws_", model.draws_[:3]),
        lambda model: model.draws_.sort(axis=1),
        lambda model: model[3].tree_.value.fill(50),
        lambda model: model[3].tree_.threshold.fill(0.5),
        lambda model: model.estimators_.__setitem__(3, model[4]),
    ],
)
def test_an_edit_takes_effect_as_in_a_deep_copy(X, model, edit):
    before = model.predict(X)
    edit(model)
    assert not np.allclose(model.predict(X), before)
    assert_array_equal(model.predict(X), deepcopy(model).predict(X))


def test_setting_alpha_gives_the_model_fitted_with_it(X, y, model):
    for alpha in (0.01, np.inf, 2, 0):
        model.alpha_ = alpha
        assert_array_equal(
            model.predict(X), clone(model).set_params(alpha=alpha).fit(X, y).predict(X)
        )
    with pytest.raises(ValueError, match="alpha_ must be a number"):
        model.alpha_ = -1
    assert model.alpha_ == 0


class Equal(BMMRandomForest):
    def __eq__(self, other):
        return True


class Hashed(Equal):
    def __hash__(self):
        return 0


@pytest.mark.parametrize("cls", [Equal, Hashed])
def test_models_that_compare_equal_share_nothing(X, y, cls):
    models = {alpha: cls(9, alpha=alpha, random_state=0).fit(X, y) for alpha in (0, np.inf)}
    for alpha, model in models.items():
        assert_allclose(model.predict(X), bmm_of(model, X, alpha))


def test_merging_and_pruning(X, y, model):
    other = clone(model).set_params(random_state=1).fit(X, y)
    members = [*model, *other]
    model.set_params(oob_score=True).fit(X, y)
    model.estimators_ += other.estimators_
    assert_array_equal(model.predict(X), bmm_of(members, X))
    assert_allclose(model.ensemble_.predict(X), bmm_of(members, X, np.inf))
    for name in ("oob_score_", "oob_prediction_", "estimators_samples_"):
        assert not hasattr(model, name)
    model.estimators_ = model.estimators_[5:12]
    assert_array_equal(model.predict(X), bmm_of(members[5:12], X))
    assert len(model.fit(X, y).estimators_samples_) == 20


def test_a_pruned_bag_keeps_each_members_columns(X, y):
    bag = BMMBaggingRegressor(max_features=2, random_state=0, alpha=1).fit(X, y)
    expected = bag.predict_members(X)[:, ::-2]
    bag.estimators_ = bag.estimators_[::-2]
    assert_array_equal(bag.predict_members(X), expected)
    with pytest.raises(ValueError, match="columns are unknown"):
        bag.estimators_ += [DecisionTreeRegressor().fit(X, y)]
    with pytest.raises(ValueError, match="follows estimators_"):
        bag.estimators_features_ += bag.estimators_features_
    assert_array_equal(bag.predict_members(X), expected)


def test_a_pruned_vote(X, y):
    vote = VotingRegressor([(str(p), Ridge(p)) for p in (1, 10, 100)], weights=[2, 2, 2])
    model = BMMEnsembleRegressor(vote, alpha=np.inf).fit(X, y)
    model.estimators_ = model[1:]
    assert list(model.named_estimators_) == ["10", "100"]
    assert_allclose([model.predict(X), model.ensemble_.predict(X)], [bmm_of(model, X, np.inf)] * 2)


def test_merging_leaves_a_frozen_forest_as_it_is(X, y):
    trained = RandomForestRegressor(4).fit(X, y)
    model = BMMEnsembleRegressor(FrozenEstimator(trained)).fit(X, y)
    model.estimators_ += trained.estimators_[:2]
    assert (len(model), len(trained)) == (6, 4)


def test_a_refused_assignment_leaves_the_model_as_it_was(X, y, model):
    expected = model.predict(X)
    for member in (
        "tree",
        DecisionTreeRegressor(),
        DecisionTreeRegressor().fit(X[:, :2], y),
        DecisionTreeRegressor().fit(X, np.c_[y, y]),
        DecisionTreeClassifier().fit(X, y > 14),
    ):
        with pytest.raises((ValueError, NotFittedError), match=r"estimators_ must|not fitted"):
            model.estimators_ += [member]
        assert_array_equal(model.predict(X), expected)
    with pytest.raises(ValueError, match="at least one"):
        model.estimators_ = []
    assert len(model) == 20


def test_merged_trees_are_never_taken_for_out_of_bag(X, y):
    forest = BMMRandomForest(5, warm_start=True, alpha=1).fit(X, y)
    forest.estimators_ += BMMRandomForest(5, alpha=1).fit(X[::-1], y[::-1]).estimators_
    with pytest.raises(ValueError, match="no trees from elsewhere"):
        forest.set_params(n_estimators=30, oob_score=True).fit(X, y)
