"""The one plan of folds, and the contract of the parts that follow it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import (
    KFold,
    LeaveOneOut,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
)

from sklearn_bmm import BMMBoostedForest, BMMBoostedForestClassifier
from sklearn_bmm._folds import Classification, FoldPlan, Regression, TrainingSet, _plan

ROWS = np.arange(120)


def plan_for(cv, groups=None):
    return FoldPlan(Regression(), TrainingSet(ROWS[:, None], 1.0 * ROWS, None, {}, groups), cv)


@pytest.mark.parametrize(
    ("cv", "is_ordered"),
    [
        (None, False),
        (3, False),
        (LeaveOneOut(), False),
        (ShuffleSplit(1), False),
        (list(ShuffleSplit(3, random_state=0, test_size=40).split(ROWS)), False),
        (RepeatedKFold(n_splits=2, n_repeats=2), False),
        ([(ROWS[::2], ROWS[1::2])], False),
        ([(ROWS[:90], ROWS[90:])], True),
        (TimeSeriesSplit(3), True),
        (TimeSeriesSplit(4, gap=5, max_train_size=10), True),
        (list(TimeSeriesSplit(3).split(ROWS))[::-1], True),
    ],
)
def test_every_row_is_cross_fitted_once_and_only_time_has_an_order(cv, is_ordered):
    plan = plan_for(cv)
    splits = plan.splits_to_cross_fit(10, seed=0)
    assert plan.is_ordered == is_ordered
    assert_array_equal(np.sort(np.concatenate([test for _, test in splits])), ROWS)
    assert len(splits) < 20
    for train, test in splits:
        assert not np.isin(test, train).any()
        assert not is_ordered or train.max(initial=-1) < test.min()


def test_groups_stay_together():
    groups = ROWS % 17
    for train, test in plan_for(None, groups).splits_to_cross_fit(10, seed=0):
        assert not np.isin(groups[test], groups[train]).any()


def test_each_fold_gets_its_share_of_a_rare_class():
    data = TrainingSet(ROWS[:, None], ROWS < 10, None, {}, classes=np.array([False, True]))
    splits = FoldPlan(Classification(), data).splits_to_cross_fit(5, seed=0)
    assert [(len(test), data.y[test].sum()) for _, test in splits] == [(24, 2)] * 5


@pytest.mark.parametrize("estimator", [BMMBoostedForest, BMMBoostedForestClassifier])
@pytest.mark.parametrize("has_cv", [False, True])
def test_a_fit_makes_its_folds_and_looks_for_duplicates_once(rng, monkeypatch, estimator, has_cv):
    calls = []

    class Counted(KFold):
        def split(self, *arguments):
            calls.append("split")
            return super().split(*arguments)

    search = _plan.find_duplicates
    monkeypatch.setattr(
        _plan, "find_duplicates", lambda data: calls.append("search") or search(data)
    )
    X = pd.DataFrame({"a": rng.choice(list("abcd"), 200), "x": rng.normal(size=200)})
    y = np.round(X["x"] + rng.normal(size=200)).clip(-1, 1)
    twice = np.tile(np.arange(200), 2)
    estimator(10, cv=Counted(3) if has_cv else None).fit(X.iloc[twice], y.iloc[twice])
    assert sorted(calls) == ["search"] + ["split"] * has_cv
