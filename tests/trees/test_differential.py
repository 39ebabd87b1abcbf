"""At alpha=inf a model predicts what its ensemble predicts, or raises where that raises."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingClassifier,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from sklearn_bmm import (
    BMMBaggingClassifier,
    BMMBaggingRegressor,
    BMMEnsembleRegressor,
    BMMRandomForest,
)

NAMES = list("abcde")
HAS_CATEGORIES = "categorical_features" in RandomForestRegressor().get_params()


class DoublingTree(DecisionTreeRegressor):
    def predict(self, X, check_input=True):
        return 2 * super().predict(X, check_input)


def frame(X):
    return pd.DataFrame(X, columns=NAMES)


CONTAINERS = {
    "array": np.asarray,
    "objects": lambda X: X.astype(object),
    "text": lambda X: X.astype(str),
    "list": np.ndarray.tolist,
    "tuples": lambda X: tuple(map(tuple, X)),
    "masked": np.ma.asarray,
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "pandas": frame,
    "nullable": lambda X: frame(X).astype("Float64"),
    "polars": lambda X: pl.DataFrame(X, NAMES, orient="row"),
    "arrow": lambda X: pa.table(dict(zip(NAMES, X.T, strict=True))),
    "dask frame": lambda X: dd.from_pandas(frame(X), npartitions=2),
    "dask array": da.from_array,
}
MODELS = {
    "forest": BMMRandomForest(4, alpha=1),
    "monotonic": BMMRandomForest(4, monotonic_cst=[1, 0, 0, 0, 0], alpha=1),
    "extra trees": BMMEnsembleRegressor(ExtraTreesRegressor(4, max_leaf_nodes=20)),
    "bag": BMMBaggingRegressor(n_estimators=3, max_features=1, alpha=1),
    "bag of extra trees": BMMBaggingRegressor(
        ExtraTreeRegressor(), 3, bootstrap_features=True, alpha=1
    ),
    "bag of subclasses": BMMBaggingRegressor(DoublingTree(), 3, max_features=2, alpha=1),
    "bag of ridges": BMMBaggingRegressor(Ridge(), 3, max_features=2, alpha=1),
    "vote": BMMEnsembleRegressor(
        VotingRegressor([("a", Ridge()), ("b", DecisionTreeRegressor(random_state=0))])
    ),
}


def outcome(predict, X):
    try:
        return predict(X)
    except (TypeError, ValueError):
        return None


def assert_same_outcome(model, X):
    expected, actual = outcome(model.ensemble_.predict, X), outcome(model.predict, X)
    assert (actual is None) == (expected is None)
    if expected is not None:
        assert_allclose(actual, expected, rtol=1e-12)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
def test_every_container_with_every_kind_of_member(X, y, rng, name, container):
    wrap, seed = CONTAINERS[container], int(rng.integers(100))
    model = clone(MODELS[name]).set_params(alpha=np.inf, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of feature names and overflow, on both sides
        model.fit(frame(X) if hasattr(wrap(X), "columns") else X, y)
        assert_same_outcome(model, wrap(X))
        for value in (np.nan, np.inf, 1e300):
            for column in rng.choice(5, 2, replace=False):
                spoiled = X[:6].copy()
                spoiled[rng.integers(6), column] = value
                assert_same_outcome(model, wrap(spoiled))


@pytest.mark.parametrize("column", range(5))
@pytest.mark.parametrize("value", [np.nan, np.inf, "word"])
def test_a_bag_checks_exactly_the_columns_that_its_trees_read(X, y, column, value):
    bag = BMMBaggingRegressor(n_estimators=3, max_features=1, alpha=np.inf, random_state=0)
    spoiled = X.astype(object if value == "word" else float)
    spoiled[0, column] = value
    assert_same_outcome(bag.fit(X, y), spoiled if value == "word" else sparse.csr_matrix(spoiled))


@pytest.mark.parametrize("later", [Ridge(), DoublingTree(), KNeighborsRegressor()])
def test_the_first_member_does_not_stand_for_all(X, y, later):
    bag = BMMBaggingRegressor(n_estimators=3, warm_start=True, alpha=np.inf).fit(X, y)
    bag.set_params(estimator=later, n_estimators=6).fit(X, y)
    assert_allclose(bag.predict(X), bag.ensemble_.predict(X))


@pytest.mark.parametrize("position", [0, 2])
def test_a_forest_with_a_tree_of_another_class(X, y, position):
    forest = RandomForestRegressor(3).fit(X, y)
    forest.estimators_[position] = DoublingTree().fit(X, y)
    model = BMMEnsembleRegressor(FrozenEstimator(forest), alpha=np.inf).fit(X, y)
    assert_allclose(model.predict(X), forest.predict(X))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_vote_gets_every_row_at_once(X, y, rng, n_jobs):
    rolling = FunctionTransformer(lambda X: pd.DataFrame(X).rolling(5, min_periods=1).mean())
    vote = VotingRegressor([("a", make_pipeline(rolling, Ridge())), ("b", Ridge())])
    model = BMMEnsembleRegressor(vote, alpha=np.inf).fit(X, y).set_params(n_jobs=n_jobs)
    rows = rng.random((17_000, 5))
    assert_allclose(model.predict(rows), model.ensemble_.predict(rows))


def test_a_dask_frame_fits_and_predicts(X, y):
    lazy, forest = CONTAINERS["dask frame"](X), BMMRandomForest(25, alpha="oob", random_state=0)
    assert_allclose(forest.fit(lazy, y).predict(lazy), clone(forest).fit(X, y).predict(X))
    assert_same_outcome(forest.set_params(alpha=np.inf).fit(lazy, y), lazy[NAMES[::-1]])


@pytest.mark.skipif(not HAS_CATEGORIES, reason="needs scikit-learn 1.10")
def test_a_list_of_text_and_numbers_keeps_its_numbers(X, y):
    rows = [["ab"[int(a > 0.5)], int(3 * b), c] for a, b, c in X[:, [0, 1, 3]]]
    params = {"categorical_features": [0, 1], "oob_score": True, "random_state": 0}
    ours = BMMRandomForest(25, alpha=np.inf, **params).fit(np.array(rows, dtype=object), y)
    theirs = RandomForestRegressor(25, **params).fit(np.array(rows, dtype=object), y)
    assert_allclose(ours.predict(rows), theirs.predict(rows))
    assert_allclose(ours.oob_prediction_, theirs.oob_prediction_)


@pytest.mark.parametrize("convert", [lambda a: a, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("value", [pd.Timestamp("2020-01-01"), pd.Timedelta("1D")])
@pytest.mark.parametrize("cls", [BMMRandomForest, BMMBaggingRegressor])
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_a_date_or_a_duration_is_named_unless_sklearn_reads_it(X, y, cls, value, convert):
    model, table = cls(n_estimators=2).fit(frame(X), y), convert(frame(X).assign(c=value))
    if outcome(model.ensemble_.predict, table) is None:
        for call in (model.predict, lambda table: model.fit(table, y)):
            with pytest.raises(ValueError, match=r"dates or durations in the column\(s\) \['c'\]"):
                call(table)
    else:
        assert_same_outcome(model.set_params(alpha=np.inf).fit(table, y), table)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "member",
    [
        MLPClassifier(3, max_iter=3),
        HistGradientBoostingClassifier(max_iter=2),
        KNeighborsClassifier(),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_bagged_members_that_saw_one_class(X, member, n_classes):
    y = np.array(
        ["usual"] * 116 + ["fraud", "fraud", "fraud", "odd" if n_classes == 3 else "fraud"]
    )
    bag = BMMBaggingClassifier(
        make_pipeline(member), 8, max_samples=0.15, alpha=np.inf, random_state=0
    )
    assert min(len(member.classes_) for member in bag.fit(X, y)) == 1
    assert_allclose(bag.predict_proba(X), bag.ensemble_.predict_proba(X))


@pytest.mark.skipif(not HAS_CATEGORIES, reason="needs scikit-learn 1.10")
@pytest.mark.parametrize("n_rows", [3, 2000])
def test_categorical_trees_in_a_forest_that_has_none(X, y, rng, n_rows):
    X, new = np.floor(5 * X), np.floor(5 * rng.random((n_rows, 5)))
    merged, warm = BMMRandomForest(3, alpha=np.inf).fit(X, y), BMMRandomForest(3, alpha=np.inf)
    merged.estimators_ += warm.set_params(categorical_features=[0, 3]).fit(X, y).estimators_
    warm.set_params(categorical_features=None, n_estimators=5, warm_start=True).fit(X, y)
    for model in (merged, warm):
        assert_same_outcome(model, new)
