"""One metric for all models, and folds that keep groups whole."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.neighbors import KernelDensity, KNeighborsClassifier, KNeighborsRegressor

from sklearn_bmm import bmm_compare, bmm_cross_val_predict, bmm_cross_val_score, bmm_cross_validate


class WithOwnScore(Ridge):
    def score(self, X, y):
        return -np.abs(self.predict(X) - y).mean()


def test_models_are_compared_by_one_metric(X, y):
    found = bmm_compare({"a": Ridge(), "b": WithOwnScore()}, X, y)
    assert_allclose(found["mean_score"], cross_val_score(Ridge(), X, y).mean())
    mixed = {"a": Ridge(), "b": LogisticRegression()}
    with pytest.raises(ValueError, match="scoring must be given"):
        bmm_compare(mixed, X, 1 * (y > 14))
    assert len(bmm_compare(mixed, X, 1 * (y > 14), scoring="neg_mean_squared_error")["name"]) == 2
    densities = {"wide": KernelDensity(bandwidth=5), "right": KernelDensity(bandwidth=0.2)}
    assert bmm_compare(densities, X)["name"][0] == "right"


@pytest.mark.parametrize("cv", [None, 3])
def test_groups_are_kept_whole_without_a_splitter(rng, cv):
    groups = np.arange(200) % 40
    X, y = rng.normal(size=(40, 3))[groups], rng.normal(size=40)[groups]
    model, options = KNeighborsRegressor(1), {"groups": groups, "cv": cv}
    expected = cross_val_score(model, X, y, groups=groups, cv=GroupKFold(cv or 5))
    assert bmm_cross_val_score(model, X, y, alpha=np.inf, **options) == pytest.approx(
        expected.mean()
    )
    assert_allclose(bmm_cross_validate(model, X, y, **options)["test_score"], expected)
    assert (bmm_compare({"a": model, "b": model}, X, y, **options)["mean_score"] < 0.5).all()
    assert (bmm_cross_val_predict(model, X, y, **options) != y).all()
    assert bmm_cross_val_score(KNeighborsClassifier(1), X, y > 0, **options) < 0.9


def test_the_spread_of_a_score_is_that_of_its_folds(X, y):
    score, folds = bmm_cross_val_score(Ridge(), X, y), cross_val_score(Ridge(), X, y)
    assert isinstance(score, np.float64)
    assert score.mean() == score
    assert (score.std(), np.std(score), score.var(ddof=1)) == (
        folds.std(),
        folds.std(),
        folds.var(ddof=1),
    )
    assert pickle.loads(pickle.dumps(score)).std() == folds.std()
