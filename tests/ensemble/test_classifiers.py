"""The classifiers against scikit-learn's, and against the rule written out with bmm()."""

import pickle
import tracemalloc
from copy import deepcopy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import ensemble
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Perceptron
from sklearn.metrics import balanced_accuracy_score, log_loss
from sklearn.model_selection import (
    GridSearchCV,
    StratifiedGroupKFold,
    StratifiedKFold,
    TunedThresholdClassifierCV,
    cross_val_predict,
)
from sklearn.multioutput import MultiOutputClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_bmm import (
    AlphaPathDisplay,
    BMMBaggingClassifier,
    BMMEnsembleClassifier,
    BMMRandomForestClassifier,
    bmm,
)

Forest = BMMRandomForestClassifier
VOTE = ensemble.VotingClassifier(
    [
        ("a", LogisticRegression()),
        ("b", LogisticRegression(fit_intercept=False)),
        ("c", GaussianNB()),
    ],
    voting="soft",
)
MODELS = {
    "forest": Forest(12),
    "bag": BMMBaggingClassifier(max_features=3),
    "bag of neighbours": BMMBaggingClassifier(KNeighborsClassifier(), max_samples=20),
    "bag of voters": BMMBaggingClassifier(Perceptron(), 6),
    "extra trees": BMMEnsembleClassifier(ensemble.ExtraTreesClassifier(5, min_samples_leaf=3)),
    "vote": BMMEnsembleClassifier(VOTE),
}


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param]).set_params(random_state=0)


@pytest.fixture
def labels(y):
    return np.array(["low", "middle", "high"])[np.digitize(y, [12, 17])]


def brier(y, probabilities, classes, weights=None):
    return np.average(((probabilities - (y[:, None] == classes)) ** 2).sum(axis=1), weights=weights)


def bootstrap_failures(estimator):
    if isinstance(getattr(estimator, "estimator", None), ensemble.VotingClassifier):
        return {}
    reason = "scikit-learn's own bootstrap ensembles fail it"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore::UserWarning")  # tiny inputs, as in scikit-learn's own run
@parametrize_with_checks(
    [
        Forest(8),
        BMMBaggingClassifier(n_estimators=5),
        BMMEnsembleClassifier(
            ensemble.VotingClassifier(
                [
                    (str(depth), DecisionTreeClassifier(max_depth=depth, random_state=0))
                    for depth in (1, 2, 3)
                ],
                voting="soft",
            )
        ),
    ],
    expected_failed_checks=bootstrap_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(Forest, ensemble.RandomForestClassifier), (BMMBaggingClassifier, ensemble.BaggingClassifier)],
)
@pytest.mark.parametrize("case", ["plain", "weights", "sparse", "nan"])
def test_infinite_alpha_is_sklearn(X, labels, rng, ours, theirs, case):
    extra = {"alpha": "auto", "method": "sample", "n_draws": 1000, "oob_loss": "brier"}
    extra |= dict.fromkeys(["pool_size", "pool_statistic", "keep_distinct", "cv", "max_samples"])
    assert ours().get_params() == theirs().get_params() | extra
    weights = rng.integers(2, 4, len(X)) if case == "weights" else None
    X = {"sparse": sparse.csr_matrix(X), "nan": np.where(X > 0.9, np.nan, X)}.get(case, X)
    options = {"n_estimators": 30, "oob_score": True, "random_state": 0}
    a, b = (
        m.fit(X, labels, sample_weight=weights)
        for m in (ours(alpha=np.inf, **options), theirs(**options))
    )
    assert_allclose(a.predict_proba(X), b.predict_proba(X), rtol=1e-13)
    assert_array_equal(a.predict(X), b.predict(X))
    assert_allclose(a.oob_decision_function_, b.oob_decision_function_, rtol=1e-13)
    assert a.oob_score_ == b.oob_score_


@pytest.mark.parametrize("n_classes", [2, 3])
def test_probabilities_follow_the_rule(X, labels, rng, model, method, n_classes):
    target, new = labels if n_classes == 3 else labels == "low", rng.random((25, 5))
    model.set_params(alpha=0.1, method=method).fit(X, target)
    members, mean = model.predict_members(new), model.ensemble_.predict_proba(new)
    assert_allclose(members.mean(axis=2), mean, atol=1e-15)
    medians = bmm(members, alpha=0.1, method=method, axis=2, random_state=0)
    expected = 0.75 * medians / medians.sum(axis=1, keepdims=True) + 0.25 * mean
    probabilities = model.predict_proba(new)
    assert_allclose(probabilities, expected, atol=1e-7 if method == "exact" else 1e-12)
    assert_array_equal(probabilities == 0, mean == 0)
    assert_allclose(np.exp(model.predict_log_proba(new)), probabilities)
    assert_array_equal(
        model.predict(new), np.unique(target)[probabilities.argmax(axis=1)], strict=True
    )
    # A linear member rounds by its batch.
    rtol = 1e-14 if "Logistic" in repr(model) else 0
    assert_allclose(model.predict_proba(new[3:4]), probabilities[3:4], rtol=rtol)


def test_where_every_median_is_zero_the_mean_is_taken(X, rng):
    forest = Forest(15, alpha=0, random_state=0).fit(X, rng.integers(9, size=len(X)))
    new = rng.random((50, 5))
    mean = forest.ensemble_.predict_proba(new)
    split = mean.max(axis=1) < 0.5
    assert split.any()
    assert_allclose(forest.predict_proba(new)[split], mean[split])


def test_pooled_trees_give_the_class_shares_of_a_large_node(X, labels):
    forest = Forest(3, alpha=np.inf, pool_size=15, random_state=0).fit(X, labels)
    members = forest.predict_members(X)
    for number, (tree, rows) in enumerate(zip(forest, forest.estimators_samples_, strict=True)):
        passes = tree.decision_path(X).toarray() > 0
        large = passes[np.unique(rows)].sum(axis=0) >= 15
        for row, path in enumerate(passes):
            inside = labels[rows][passes[rows, np.flatnonzero(path & large)[-1]]]
            assert_allclose(
                members[row, :, number], (inside[:, None] == forest.classes_).mean(axis=0)
            )


def test_it_sharpens_separable_classes_and_softens_noise(rng):
    X, y = make_classification(900, n_informative=8, class_sep=2, flip_y=0, random_state=0)
    for target, chosen in (
        (y, lambda m: m.alpha_ < 1),
        (rng.permutation(y), lambda m: m.pool_size_ > 6),
    ):
        forest = Forest(40, random_state=0).fit(X[:400], target[:400])
        assert chosen(forest)
        ours, plain = (
            brier(target[400:], m.predict_proba(X[400:]), [0, 1])
            for m in (forest, forest.ensemble_)
        )
        assert ours < plain


@pytest.mark.parametrize("loss", ["brier", "log_loss", lambda y, p: 1.0 * (y == "low") * p[:, 1]])
@pytest.mark.parametrize("groups", [None, np.arange(120) // 6])
def test_fold_losses_are_those_of_stratified_cross_validation(X, labels, loss, groups):
    forest = Forest(6, cv=3, oob_loss=loss, random_state=0).fit(X, labels, groups=groups)
    cv = StratifiedKFold(3) if groups is None else StratifiedGroupKFold(3)
    plain = clone(forest.ensemble_)
    p = cross_val_predict(plain, X, labels, groups=groups, cv=cv, method="predict_proba")
    known = {"brier": brier(labels, p, forest.classes_), "log_loss": log_loss(labels, p)}
    expected = known[loss] if loss in known else loss(labels, p).mean()
    assert forest.pool_path_["loss"][0, -1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [
        Forest(30, class_weight="balanced"),
        Forest(30, class_weight="balanced_subsample"),
        Forest(30, class_weight={"rare": 15, "usual": 1}),
        BMMBaggingClassifier(DecisionTreeClassifier(class_weight={0: 15, 1: 1}), 30),
    ],
)
def test_the_loss_keeps_the_balance_that_was_asked_for(rng, model):
    X, y = rng.random((320, 2)), np.where(np.arange(320) < 20, "rare", "usual")
    model = clone(model).set_params(random_state=0, oob_loss=lambda y, p: 1.0 * (y == "rare"))
    assert model.fit(X, y).alpha_path_["loss"][-1] == pytest.approx(0.5, abs=0.06)


def test_balanced_classes_stay_balanced():
    X, y = make_classification(2500, weights=[0.93], class_sep=0.7, random_state=0)
    forest = Forest(30, class_weight="balanced", random_state=0).fit(X[:700], y[:700])
    ours, plain = (
        balanced_accuracy_score(y[700:], m.predict(X[700:])) for m in (forest, forest.ensemble_)
    )
    assert ours > plain


@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("usual", [["a"], ["a", "c"]])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "bag of voters"])
def test_a_class_with_one_row(X, name, cv, usual):
    model = clone(MODELS[name]).set_params(random_state=0)
    y = np.array(["b", *np.resize(usual, 119)])
    model.set_params(cv=cv).fit(X, y)
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)
    assert_allclose(
        model.set_params(alpha=np.inf, cv=None).fit(X, y).predict_proba(X),
        model.ensemble_.predict_proba(X),
        atol=1e-15,
    )


@pytest.mark.usefixtures("routing")
def test_pooled_bagged_trees_that_missed_a_class(X, labels):
    tree = DecisionTreeClassifier().set_fit_request(sample_weight=False)
    bag = BMMBaggingClassifier(tree, max_samples=3, pool_size=9, alpha=1, random_state=0).fit(
        X, labels
    )
    assert min(len(member.classes_) for member in bag) < 3
    shares = [(labels[rows, None] == bag.classes_).mean(axis=0) for rows in bag.estimators_samples_]
    assert_allclose(bag.predict_members(X[:1])[0].T, shares)


@pytest.mark.parametrize("bootstrap", [True, False])
def test_one_class_and_too_few_rows_are_silent(X, labels, bootstrap):
    forest = Forest(8, bootstrap=bootstrap)
    assert_array_equal(forest.fit(X, np.ones(120, dtype=bool)).predict_proba(X), np.ones((120, 1)))
    for n_rows in (2, 19):
        forest.fit(X[:n_rows], labels[:n_rows])
        assert_array_equal(forest.predict_proba(X), forest.ensemble_.predict_proba(X))


@pytest.mark.slow
def test_a_hundred_classes_in_bounded_memory(rng):
    X, y = rng.random((9000, 2)), np.arange(9000) % 100
    tracemalloc.start()
    forest = Forest(50, max_depth=2, max_samples=200, n_draws=20, pool_size=1, random_state=0)
    forest.fit(X, y).predict_proba(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9000 * 100 * 50 * 8 / 2


def test_several_outputs_are_refused_with_advice(X, y, model):
    both = np.c_[y > 14, y > 10]
    with pytest.raises(ValueError, match="MultiOutputClassifier"):
        model.fit(X, both)
    assert (
        MultiOutputClassifier(model.set_params(alpha=1)).fit(X, both).predict(X).shape == both.shape
    )


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_labels_in_pandas(X, labels, dtype):
    forest = Forest(12, warm_start=True, random_state=0)
    expected = clone(forest).set_params(n_estimators=15).fit(X, labels).predict_proba(X)
    forest.fit(X, pd.Series(labels, dtype=dtype)).set_params(n_estimators=15)
    assert_array_equal(forest.fit(X, pd.Series(labels, dtype=dtype)).predict_proba(X), expected)
    with pytest.raises(ValueError, match="must have the classes"):
        forest.fit(X, labels == "low")


def test_a_frozen_classifier(X, labels):
    old = (np.arange(120) < 70) & (labels != "middle")
    trained = ensemble.RandomForestClassifier(15, random_state=0).fit(X[old], labels[old])
    model = BMMEnsembleClassifier(FrozenEstimator(trained)).fit(X[70:], labels[70:])
    known = labels[70:] != "middle"
    expected = brier(labels[70:], trained.predict_proba(X[70:]), trained.classes_, known) / 2
    assert model.pool_path_["loss"][0, -1] == pytest.approx(expected)
    with pytest.raises(ValueError, match="frozen ensemble's classes"):
        model.fit(X, np.arange(120) % 2)


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (ensemble.RandomForestRegressor(), "Use BMMEnsembleRegressor"),
        (clone(VOTE).set_params(voting="hard"), "voting='soft'"),
        (clone(VOTE).set_params(weights=[1, 2, 3]), "equally"),
        (ensemble.GradientBoostingClassifier(), "not a plain average"),
    ],
)
def test_what_does_not_average_probabilities_is_refused(X, labels, inner, message):
    with pytest.raises(ValueError, match=message):
        BMMEnsembleClassifier(inner).fit(X, labels)


def test_it_is_stored_and_drawn(X, labels, model):
    archive = skops.io.dumps(model.fit(X, labels))
    untrusted = skops.io.get_untrusted_types(data=archive)
    assert [name for name in untrusted if "bmm" in name] == [f"sklearn_bmm.{type(model).__name__}"]
    for twin in (
        pickle.loads(pickle.dumps(model)),
        deepcopy(model),
        skops.io.loads(archive, trusted=untrusted),
    ):
        assert_array_equal(twin.predict_proba(X), model.predict_proba(X))
    display = AlphaPathDisplay.from_estimator(model)
    assert display.ax_.get_ylabel() == "Held-out Brier score"
    assert display.choice_.get_ydata() in model.alpha_path_["loss"]
    plt.close(display.figure_)


def test_in_searches_and_threshold_tuning(X, y):
    forest, target = Forest(12, random_state=0), y > 14
    search = GridSearchCV(forest, {"alpha": ["auto", np.inf]}, scoring="neg_brier_score", cv=2)
    assert search.fit(X, target).best_score_ > -0.25
    assert_allclose(
        cross_val_predict(forest, X, target, cv=2, method="predict_proba").sum(axis=1), 1
    )
    tuned = TunedThresholdClassifierCV(forest, cv=2).fit(X, target)
    expected = forest.fit(X, target).predict_proba(X)[:, 1] >= tuned.best_threshold_
    assert_array_equal(tuned.predict(X), expected)
