"""The rows are scored on what the regressor would see of them."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import TruncatedSVD
from sklearn.dummy import DummyRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, check_cv
from sklearn.pipeline import make_pipeline

from sklearn_bmm import BMMInlierRegressor

WRONG = np.arange(300) % 60 == 0


def documents(rng):
    topics = rng.integers(3, size=300)
    texts = [f"w{rng.integers(40)} topic{topic}" for topic in topics]
    return texts, 100.0 * np.where(WRONG, (topics + 1) % 3, topics) + rng.normal(size=300)


@pytest.mark.parametrize("as_objects", [False, True])
def test_a_duration_is_a_number(rng, as_objects):
    seconds = rng.uniform(0, 200 * 86400, 300)
    durations = pd.Series(
        [timedelta(seconds=s) for s in seconds], dtype=object if as_objects else None
    )
    y = np.where(WRONG, (seconds / 86400 + 30) % 200, seconds / 86400) + rng.normal(size=300)
    model = BMMInlierRegressor(DummyRegressor(), random_state=0).fit(durations.to_frame("wait"), y)
    assert_array_equal(model.inlier_mask_, ~WRONG)


@pytest.mark.parametrize(
    "wrap", [lambda p: GridSearchCV(p, {"ridge__alpha": [1]}, cv=2), TransformedTargetRegressor]
)
def test_a_text_pipeline_is_found_inside_a_wrapper(rng, wrap):
    regressor = wrap(make_pipeline(CountVectorizer(), Ridge()))
    model = BMMInlierRegressor(regressor, random_state=0).fit(*documents(rng))
    assert_array_equal(model.inlier_mask_, ~WRONG)


def test_the_seed_reaches_the_transformers(rng):
    regressor = make_pipeline(CountVectorizer(), TruncatedSVD(6, n_iter=0), Ridge())
    data = documents(rng)
    first, second = (BMMInlierRegressor(regressor, random_state=0).fit(*data) for _ in range(2))
    assert_array_equal(first.outlier_scores_, second.outlier_scores_)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [iter, lambda splits: (s for s in splits), check_cv])
def test_splits_may_come_from_an_iterator(X, y, wrap):
    y[7] = 1000
    splits = list(KFold(3).split(X))
    given, listed = (
        BMMInlierRegressor(RidgeCV(cv=cv), random_state=0).fit(X, y)
        for cv in (wrap(splits), splits)
    )
    assert not given.inlier_mask_[7]
    assert given.estimator_.best_score_ == listed.estimator_.best_score_


def test_a_code_too_large_for_a_float_is_named(X, y):
    with pytest.raises(ValueError, match=r"codes must be .* got \[10000"):
        BMMInlierRegressor(codes=[10**400]).fit(X, y)
