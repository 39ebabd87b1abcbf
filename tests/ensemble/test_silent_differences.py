"""Members, folds and weights that invite a guess, where scikit-learn gives the right value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, PredefinedSplit, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMEnsembleClassifier,
    BMMEnsembleRegressor,
    BMMRandomForest,
    BMMRandomForestClassifier,
)


def plain_loss(model):
    return model.pool_path_["loss"][0, -1]


def vote_of(*members):
    return ensemble.VotingClassifier([(str(i), m) for i, m in enumerate(members)], voting="soft")


def test_an_added_member_must_know_the_same_labels(X, y):
    labels = np.where(y > 14, "high", "low")
    forest = BMMRandomForestClassifier(3, alpha=1).fit(X, labels)
    forest.estimators_ += [DecisionTreeClassifier().fit(X, labels)]
    with pytest.raises(ValueError, match=r"\['high', 'low'\].*\['low', 'middle'\]"):
        forest.estimators_ += [DecisionTreeClassifier().fit(X, np.where(y > 14, "middle", "low"))]
    assert len(forest) == 4


class BagOfPipelines(ensemble.BaggingClassifier):
    def fit(self, X, y):
        self.estimator = make_pipeline(StandardScaler(), DecisionTreeClassifier())
        return super().fit(X, y)


@pytest.mark.parametrize("name", ["own", "BalancedBaggingClassifier", "EasyEnsembleClassifier"])
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_bag_that_grows_pipelines_is_not_pooled(X, y, name):
    cls = (
        BagOfPipelines if name == "own" else getattr(pytest.importorskip("imblearn.ensemble"), name)
    )
    model = BMMEnsembleClassifier(cls(n_estimators=3 if "Easy" in name else 15, random_state=0))
    assert model.fit(X, y > 17).pool_path_["pool_size"].tolist() == [1]
    model.alpha_ = np.inf
    assert_allclose(model.predict_proba(X), model.ensemble_.predict_proba(X))
    with pytest.raises(ValueError, match="pool_size must be None or 1 for Pipeline"):
        model.set_params(pool_size=3).fit(X, y > 17)


class ForestOnOtherRows(ensemble.RandomForestClassifier):
    def fit(self, X, y):
        super().fit(X, y)
        for tree in self.estimators_:
            tree.fit(X, y)
        return self


def test_a_forest_that_draws_its_own_rows_gets_folds(X, rng):
    model = BMMEnsembleClassifier(ForestOnOtherRows(15, random_state=0))
    assert plain_loss(model.fit(X, rng.integers(2, size=120))) > 0.2


@pytest.mark.filterwarnings("ignore:Since .* does not appear to accept sample_weight")
def test_a_member_that_ignores_zero_weights_gets_folds(X, rng):
    y = rng.integers(2, size=120)
    member = CalibratedClassifierCV(make_pipeline(StandardScaler(), KNeighborsClassifier(1)), cv=2)
    bag = BMMBaggingClassifier(member, 4, random_state=0)
    assert plain_loss(bag.fit(X, y)) == plain_loss(clone(bag).set_params(cv=own_folds(y)).fit(X, y))
    assert bag.set_params(alpha=1, oob_score=True).fit(X, y).oob_score_ < 0.7


def own_folds(y):
    """The shuffled rows are dealt into five folds, class by class."""
    order = np.random.default_rng(0).permutation(len(y))
    return PredefinedSplit(np.argsort(order[np.argsort(y[order], kind="stable")]) % 5)


def test_an_own_fold_that_fails_is_left_out_and_a_users_is_explained(X, y):
    labels = np.r_[2, y[1:] > 14]
    model = BMMEnsembleClassifier(vote_of(GaussianNB(priors=[0.4, 0.4, 0.2]), LogisticRegression()))
    assert np.isfinite(plain_loss(model.fit(X, labels)))
    with pytest.raises(ValueError, match=r"alpha='auto' refits.*priors"):
        model.set_params(cv=3).fit(X, labels)


@pytest.mark.parametrize("kind", ["vote", "bag"])
def test_rare_categories_keep_the_plain_mean_with_a_warning(y, kind):
    X, member = (
        np.minimum(np.arange(120), 40)[:, None],
        make_pipeline(OneHotEncoder(), LogisticRegression()),
    )
    model = (
        BMMEnsembleClassifier(vote_of(member)) if kind == "vote" else BMMBaggingClassifier(member)
    )
    with pytest.warns(UserWarning, match="keeps the mean.*unknown categories"):
        model.set_params(random_state=0).fit(X, y > 14)
    assert_allclose(model.predict_proba(X[-3:]), model.ensemble_.predict_proba(X[-3:]))


def test_members_class_weights_stay_with_their_classes_in_a_fold(X):
    y, rows, seen = np.r_[0, 1 + np.arange(119) % 2], np.arange(120), []
    tree = DecisionTreeClassifier(min_samples_split=999, class_weight={0: 1, 1: 1, 2: 9})
    bag = BMMBaggingClassifier(tree, 2, bootstrap=False, cv=[(rows[41:], rows[:41])])
    bag.set_params(oob_loss=lambda y, p: seen.append(p) or p[:, 0]).fit(X, y)
    assert_allclose(seen[-1][0], [0, 0.1, 0.9], atol=0.1)


@pytest.mark.parametrize("cv", [None, GroupKFold(3)])
@pytest.mark.parametrize("cls", [BMMRandomForest, BMMRandomForestClassifier])
def test_groups_as_one_column(X, y, cls, cv):
    frame, model = (
        pd.DataFrame({"g": np.arange(120) // 10}),
        cls(4, alpha="auto", cv=cv, random_state=0),
    )
    losses = [plain_loss(model.fit(X, y > 14, groups=frame[key])) for key in ("g", ["g"])]
    assert_array_equal(*losses)


@pytest.mark.usefixtures("routing")
def test_routed_scores_are_weighted_or_refused(X, y, rng):
    params = {"sample_weight": rng.exponential(size=120)}
    forest = ensemble.RandomForestRegressor(3, random_state=0).set_fit_request(sample_weight=True)

    def scores(model):
        try:
            return cross_val_score(model, X, y, params=params)
        except UnsetMetadataPassedError:  # in older scikit-learn, whose forest is the oracle here
            return np.nan

    own = BMMRandomForest(3, alpha=np.inf, random_state=0).set_fit_request(sample_weight=True)
    for model in (BMMEnsembleRegressor(forest, alpha=np.inf), own):
        assert_allclose(scores(model), scores(forest))
    for request in (True, False):
        model = BMMEnsembleRegressor(forest.set_score_request(sample_weight=request), alpha=np.inf)
        assert_allclose(*(cross_val_score(m, X, y, params=params) for m in (model, forest)))


@pytest.mark.parametrize(
    "model",
    [
        BMMRandomForestClassifier(40, class_weight="balanced"),
        BMMRandomForestClassifier(40, class_weight="balanced_subsample"),
        BMMRandomForestClassifier(4, class_weight="balanced", bootstrap=False),
        BMMBaggingClassifier(DecisionTreeClassifier(class_weight="balanced"), 40),
        BMMBaggingClassifier(LogisticRegression(class_weight="balanced"), 20),
    ],
)
def test_the_loss_is_balanced_as_the_members_are(model):
    X, y = np.zeros((400, 1)), np.arange(400) < 100
    model = clone(model).set_params(cv=2, random_state=0, oob_loss=lambda y, p: 1.0 * y)
    model.fit(X, y, np.where(y, 4, 1))
    assert plain_loss(model) == pytest.approx(model.ensemble_.predict_proba(X)[0, 1], abs=0.04)
