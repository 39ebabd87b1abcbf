import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    LeaveOneOut,
    RandomizedSearchCV,
)

from sklearn_bmm import bmm_cross_val_score, bmm_refit


def results(*candidates):
    return {f"split{i}_test_score": fold for i, fold in enumerate(np.transpose(candidates))}


def test_one_wild_fold_does_not_decide():
    table = results([0.7] * 12, [0.8] * 11 + [-5])
    assert bmm_refit(alpha=np.inf)(table) == 0
    assert bmm_refit(alpha=0.1)(table) == 1


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("failure", [np.nan, -np.inf, np.inf])
def test_a_candidate_with_a_failed_fold_never_wins(alpha, failure):
    assert bmm_refit(alpha=alpha)(results([9, 9, failure], [-1, -1, -2])) == 1
    with pytest.raises(ValueError, match="No candidate can win"):
        bmm_refit(alpha=alpha)(results([9, 9, failure]))


def test_a_halving_search_never_calls_it_but_its_results_can_be_judged(X, y):
    def fail(cv_results):
        pytest.fail("the search called refit, so the docs are out of date")

    grid = {"alpha": np.geomspace(1e-3, 100, 6)}
    search = HalvingGridSearchCV(Ridge(), grid, cv=3, refit=fail, random_state=0).fit(X, y)
    assert bmm_refit(alpha=np.inf)(search.cv_results_) == search.best_index_
    search.cv_results_["split0_test_score"][0] = 99
    assert bmm_refit(alpha=np.inf)(search.cv_results_) == search.best_index_


@pytest.mark.filterwarnings("ignore::UserWarning")  # scikit-learn's, of the undefined score
def test_an_undefined_score_is_not_blamed_on_failed_folds(X, y):
    search = GridSearchCV(Ridge(), {"alpha": [1]}, cv=LeaveOneOut(), refit=bmm_refit())
    with pytest.raises(ValueError, match=r"undefined.*single test row"):
        search.fit(X[:6], y[:6])


@pytest.mark.parametrize(
    ("cls", "options"), [(GridSearchCV, {}), (RandomizedSearchCV, {"n_iter": 3})]
)
def test_a_search_picks_by_the_bmm_and_pickles(X, y, cls, options):
    penalties, scoring = [100, 0.3, 10], {"r2": "r2", "mae": "neg_mean_absolute_error"}
    search = cls(Ridge(), {"alpha": penalties}, scoring=scoring, refit=bmm_refit("mae"), **options)
    best = max(penalties, key=lambda p: bmm_cross_val_score(Ridge(p), X, y, scoring=scoring["mae"]))
    assert search.fit(X, y).best_params_ == {"alpha": best}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\['score'\]; got 'r2'"):
        bmm_refit("r2")(results([1, 2]))
    with pytest.raises(ValueError, match="alpha must"):
        bmm_refit(alpha=-1)
    with pytest.raises(ValueError, match="metric must"):
        bmm_refit(0.5)
