"""Rows that a member has seen never pass for unseen."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest


def weighted(estimator, request=True):
    return estimator.set_fit_request(sample_weight=request)


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("option", [{"oob_score": True}, {"alpha": "oob"}])
def test_a_member_that_takes_the_bootstrap_only_in_part_is_refused(X, y, option):
    nearest = KNeighborsRegressor(1)
    for member, blind in [
        (make_pipeline(weighted(StandardScaler()), nearest), "KNeighborsRegressor"),
        (VotingRegressor([("a", weighted(Ridge())), ("b", nearest)]), "KNeighborsRegressor"),
        (make_pipeline(weighted(StandardScaler()), weighted(Ridge(), False)), "Ridge"),
        (make_pipeline(SelectKBest(f_regression, k=2), weighted(Ridge())), "SelectKBest"),
    ]:
        with pytest.raises(ValueError, match=f"{blind} would see every row"):
            BMMBaggingRegressor(member, **option).fit(X, y)


@pytest.mark.usefixtures("routing")
def test_members_that_miss_their_rows_score_noise_badly(X, rng):
    for member in (
        make_pipeline(weighted(StandardScaler(), False), KNeighborsRegressor(1)),
        make_pipeline(PCA(2), weighted(Ridge())),
    ):
        bag = BMMBaggingRegressor(member, 25, oob_score=True, random_state=0, alpha=1)
        assert bag.fit(X, rng.normal(size=len(X))).oob_score_ < 0.05


def test_a_warm_start_notices_rows_that_move_among_tied_targets(X, rng):
    y = np.repeat([0.0, 1.0], 60)
    forest = BMMRandomForest(25, warm_start=True, oob_score=True, random_state=0, alpha=1).fit(X, y)
    with pytest.raises(ValueError, match="same y, X"):
        forest.set_params(n_estimators=26).fit(X[np.r_[rng.permutation(60), 60:120]], y)


@pytest.mark.parametrize("wrap", [np.asfortranarray, pd.DataFrame, sparse.coo_array, list])
def test_a_warm_start_takes_the_same_rows_in_another_container(X, y, wrap):
    X = X * (X > 0.3)
    forest = BMMRandomForest(25, warm_start=True, oob_score=True, random_state=0, alpha=1).fit(X, y)
    assert forest.set_params(n_estimators=26).fit(wrap(X), y).oob_score_ > 0.5


def test_a_subclass_of_ours_takes_the_bootstrap_as_its_parent_does(X, y):
    class Subclass(BMMEnsembleRegressor):
        pass

    vote = VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())])
    scores = [
        BMMBaggingRegressor(cls(vote, alpha=0), 25, oob_score=True, random_state=0, alpha=1)
        .fit(X, y)
        .oob_score_
        for cls in (BMMEnsembleRegressor, Subclass)
    ]
    assert scores[0] == scores[1]
