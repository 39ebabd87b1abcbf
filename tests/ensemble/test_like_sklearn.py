"""The estimators against the scikit-learn classes that they wrap."""

from inspect import signature

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import ExtraTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import BMMBaggingRegressor, BMMEnsembleRegressor, BMMRandomForest, bmm

FORESTS, BAGS = (BMMRandomForest, RandomForestRegressor), (BMMBaggingRegressor, BaggingRegressor)
both = pytest.mark.parametrize(("ours", "theirs"), [FORESTS, BAGS])
HAS_CATEGORIES = "categorical_features" in RandomForestRegressor().get_params()


def bootstrap_failures(estimator):
    reason = "scikit-learn's own bootstrap ensembles fail it"
    if isinstance(getattr(estimator, "estimator", None), VotingRegressor):
        if estimator.alpha == "auto":
            return {}
        reason = "the check sets cv, which is refused with a fixed alpha"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore::UserWarning")  # tiny inputs, as in scikit-learn's own run
@parametrize_with_checks(
    [
        BMMRandomForest(5, alpha=1),
        BMMRandomForest(5, alpha="oob", oob_score=True),
        BMMRandomForest(5),
        BMMBaggingRegressor(n_estimators=5),
        BMMRandomForest(8, trend=True, alpha=1),
        BMMBaggingRegressor(n_estimators=5, alpha=1),
        BMMBaggingRegressor(n_estimators=5, pool_size=2, pool_statistic="median", alpha=1),
        BMMEnsembleRegressor(RandomForestRegressor(5), method="approx"),
        BMMEnsembleRegressor(VotingRegressor([("a", Ridge(0.1)), ("b", Ridge(0.2))])),
        BMMEnsembleRegressor(
            VotingRegressor([(str(p), Ridge(p)) for p in (0.1, 0.2, 0.5)]), alpha="auto"
        ),
    ],
    expected_failed_checks=bootstrap_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@both
def test_it_has_every_parameter_and_is_no_subclass(ours, theirs):
    expected = theirs().get_params() | {"max_samples": None}
    extra = {"alpha": "auto", "method": "sample", "n_draws": 1000, "oob_loss": "squared_error"}
    extra |= {"trend": None}
    extra |= dict.fromkeys(["pool_size", "pool_statistic", "keep_distinct", "cv"])
    assert ours().get_params() == expected | extra
    assert not issubclass(ours, theirs)


@both
@pytest.mark.parametrize("case", ["plain", "weights", "sparse", "nan", "outputs", "state", "rows"])
def test_infinite_alpha_is_sklearn(X, y, rng, ours, theirs, case):
    weights = rng.integers(0, 4, len(y)) if case == "weights" else None
    if case == "sparse":
        X = sparse.csr_matrix(X * (X > 0.4))
    if case == "nan":
        X[rng.random(X.shape) < 0.1] = np.nan
    if case == "outputs":
        y = np.column_stack([y, -y, y**2])
    X_test = rng.random((3000, 5)) if case == "rows" else X

    def predict(cls, **params):
        state = np.random.RandomState(0) if case == "state" else 0
        model = cls(n_estimators=7, max_features=0.8, random_state=state, **params)
        return model.fit(X, y, sample_weight=weights).predict(X_test)

    assert_allclose(predict(ours, alpha=np.inf), predict(theirs), rtol=1e-12)


@pytest.mark.parametrize("bootstrap_features", [False, True])
@pytest.mark.parametrize(
    "member",
    [None, ExtraTreeRegressor(), KNeighborsRegressor(), make_pipeline(StandardScaler(), Ridge())],
)
def test_any_member_with_feature_subsets(X, y, member, bootstrap_features):
    max_features = 1.0 if bootstrap_features else 3
    bag = BMMBaggingRegressor(
        member, max_features=max_features, bootstrap_features=bootstrap_features, alpha=1
    )
    bag.set_params(random_state=0).fit(X, y)
    members = zip(bag.estimators_, bag.estimators_features_, strict=True)
    assert_allclose(bag.predict_members(X).T, [m.predict(X[:, columns]) for m, columns in members])


def test_a_bagged_pipeline_may_take_text(y, rng):
    X = pd.DataFrame({"colour": rng.choice(["red", "green", "blue"], len(y))})
    member = make_pipeline(OneHotEncoder(), Ridge())
    bag = BMMBaggingRegressor(member, alpha=np.inf, random_state=0).fit(X, y)
    assert_allclose(bag.predict(X), bag.ensemble_.predict(X))


@pytest.mark.parametrize("n_outputs", [1, 2])
def test_predict_is_the_bmm_of_the_members(X, y, method, n_outputs):
    target = np.column_stack([y, np.exp(y / 5)]) if n_outputs == 2 else y
    forest = BMMRandomForest(9, alpha=0.2, method=method, random_state=4).fit(X, target)
    members = forest.predict_members(X)
    assert_array_equal(members, np.stack([t.predict(X) for t in forest.estimators_], axis=-1))
    assert_array_equal(
        forest.predict(X), bmm(members, alpha=0.2, method=method, axis=-1, random_state=4)
    )


def test_delegated_attributes(X, y):
    ours, theirs = (cls(4, random_state=0).fit(X, y) for cls in FORESTS)
    assert_array_equal(ours.feature_importances_, theirs.feature_importances_)
    assert_array_equal(ours.estimators_samples_, theirs.estimators_samples_)
    assert_array_equal(ours.apply(X), theirs.apply(X))
    assert (ours.decision_path(X)[0] != theirs.decision_path(X)[0]).nnz == 0
    bag = BMMBaggingRegressor(alpha=1).fit(X, y)
    assert not any(
        hasattr(bag, name) for name in ("apply", "decision_path", "feature_importances_")
    )
    with pytest.raises(NotFittedError):
        _ = BMMRandomForest(alpha=1).feature_importances_


@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
def test_warm_start_equals_one_fit(X, y, cls):
    model = cls(n_estimators=4, alpha=1, warm_start=True, random_state=0).fit(X, y)
    first_member = model.estimators_[0]
    model.predict(X)
    model.set_params(n_estimators=9).fit(X, y)
    assert model.estimators_[0] is first_member
    assert_array_equal(
        model.predict(X), cls(n_estimators=9, alpha=1, random_state=0).fit(X, y).predict(X)
    )


@pytest.mark.parametrize(("method", "alpha"), [("sample", 0.02), ("exact", 0.02), ("approx", 0.5)])
def test_monotonic_constraints_hold(X, y, method, alpha):
    forest = BMMRandomForest(15, monotonic_cst=[0, 0, 0, 1, 0], alpha=alpha, method=method)
    forest.set_params(random_state=0).fit(X, y)
    grid = np.repeat(X[:8], 25, axis=0)
    grid[:, 3] = np.tile(np.linspace(0, 1, 25), 8)
    steps = np.diff(forest.predict(grid).reshape(8, 25))
    assert steps.min() > -1e-7
    assert steps.max() > 0.1


def test_approx_is_refused_where_it_may_not_be_monotonic(X, y):
    with pytest.raises(ValueError, match="breaks monotonic_cst"):
        BMMRandomForest(3, monotonic_cst=[1] * 5, alpha=0.01, method="approx").fit(X, y)
    tuned = BMMRandomForest(20, monotonic_cst=[1] * 5, method="approx").fit(X, y)
    assert_array_equal(tuned.alpha_path_["alpha"], [0, 0.5, 1.5, 5, np.inf])
    with pytest.raises(ValueError, match="breaks monotonic_cst"):
        tuned.alpha_ = 0.1


@pytest.mark.skipif(not HAS_CATEGORIES, reason="needs scikit-learn 1.10")
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # from its own fit
def test_categorical_features(X, y, rng):
    frame = pd.DataFrame({"x": X[:, 3], "kind": pd.Categorical(rng.choice(list("abcd"), len(y)))})
    params = {"categorical_features": "from_dtype", "oob_score": True, "random_state": 0}
    ours = BMMRandomForest(30, alpha=np.inf, **params).fit(frame, y)
    theirs = RandomForestRegressor(30, **params).fit(frame, y)
    assert_allclose(ours.predict(frame), theirs.predict(frame))
    assert_allclose(ours.oob_prediction_, theirs.oob_prediction_)
    bag = BMMBaggingRegressor(ours.estimator_.set_params(categorical_features=[0]), alpha=np.inf)
    codes = np.floor(4 * X)
    assert_allclose(bag.fit(codes, y).predict(codes), bag.ensemble_.predict(codes))


@pytest.mark.skipif(HAS_CATEGORIES, reason="scikit-learn has the parameter")
def test_categorical_features_is_refused_not_ignored(X, y):
    with pytest.raises(ValueError, match="categorical_features must be None"):
        clone(BMMRandomForest(categorical_features=[0], alpha=1)).fit(X, y)


class Shifted(RegressorMixin, BaseEstimator):
    def fit(self, X, y, offset=0):
        self.offset_ = offset
        return self

    def predict(self, X, extra=0):
        return np.full(len(X), self.offset_) + extra


@pytest.mark.usefixtures("routing")
def test_metadata_reaches_bagged_members(X, y):
    member = Shifted().set_fit_request(offset=True).set_predict_request(extra=True)
    bag = BMMBaggingRegressor(member, n_jobs=None, alpha=1).fit(X, y, offset=3)
    assert_array_equal(bag.predict(X), 3)
    if bag.ensemble_.get_metadata_routing().consumes("predict", ["extra"]):
        assert_allclose(bag.predict(X, extra=y), 3 + y)


def test_metadata_is_never_dropped_silently(X, y):
    # Older bags cannot pass metadata to predict, so that routing would not help.
    routable = "params" in signature(BaggingRegressor.predict).parameters
    error, message = (ValueError, "enable_metadata_routing") if routable else (TypeError, "extra")
    with pytest.raises(error, match=message):
        BMMBaggingRegressor(Shifted(), alpha=1).fit(X, y).predict(X, extra=1)
