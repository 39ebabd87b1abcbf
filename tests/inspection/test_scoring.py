import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.metrics import f1_score, make_scorer
from sklearn.pipeline import make_pipeline

from sklearn_bmm import BMMRandomForest, BMMRandomForestClassifier
from sklearn_bmm.inspection import oob_permutation_importance

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(4000, 3)), columns=["a", "b", "noise"])
Y = X["a"] + X["b"] / 2 + RNG.normal(size=4000)


def importances(model, X, y, **options):
    found = oob_permutation_importance(model, X, y, n_repeats=2, random_state=0, **options)
    return found.get("importances_mean", found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "scoring"),
    [
        (BMMRandomForest(30, alpha="auto", trend=False), Y, "neg_mean_absolute_error"),
        (BMMRandomForestClassifier(30), np.where(Y > 1, "yes", "no"), "roc_auc"),
        (BMMRandomForestClassifier(30), np.digitize(Y, [-1, 1]), "neg_log_loss"),
        (BMMRandomForestClassifier(30), Y > 0, make_scorer(f1_score, pos_label=False)),
        (
            BMMRandomForest(30, alpha="auto", trend=False),
            Y,
            lambda m, X, y: np.mean(m.predict(X) * X["b"]),
        ),
    ],
)
def test_any_score_falls_as_on_a_test_set(model, y, scoring):
    model.set_params(random_state=0).fit(X[:2000], y[:2000])
    found = importances(FrozenEstimator(model), X[:2000], y[:2000], scoring=scoring)
    expected = permutation_importance(model, X[2000:], y[2000:], scoring=scoring, random_state=0)
    assert_allclose(found, expected.importances_mean, rtol=0.2, atol=0.03)


def test_classes_go_by_log_loss_which_a_rare_class_moves():
    y = np.quantile(Y, 0.98) < Y
    model = BMMRandomForestClassifier(20, random_state=0).fit(X, y)
    by_default = importances(model, X, y)
    found = importances(model, X, y, scoring=["neg_log_loss", "roc_auc"])
    assert_array_equal(found["neg_log_loss"].importances_mean, by_default)
    assert by_default[0] > 0
    assert found["roc_auc"].importances_mean[0] > 0.15 > abs(found["roc_auc"].importances_mean[2])


@pytest.fixture(scope="module")
def with_a_copy():
    table = X[:600].assign(copy=X["a"])
    return (
        BMMRandomForest(30, alpha="auto", random_state=0, trend=False).fit(table, Y[:600]),
        table,
        Y[:600],
    )


def test_a_group_is_shuffled_together(with_a_copy):
    alone = importances(*with_a_copy)
    groups = {"b": "b", "both": ["a", -1], "again": np.array([3, 0, 0])}
    found = importances(*with_a_copy, feature_groups=groups)
    assert (found[0], found[2]) == (alone[1], found[1])
    assert found[1] == pytest.approx(2 / Y.var(), rel=0.25)  # twice the variance that a explains
    assert found[1] > 1.5 * (alone[0] + alone[3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scoring": "best"}, r"scoring must be one of.*got 'best'"),
        ({"scoring": lambda m, X, y: m.predict(X[:1])}, r"scoring must predict the \d+ rows"),
        ({"feature_groups": [[0]]}, "feature_groups must map"),
        ({"feature_groups": {"g": ["c"]}}, r"feature_groups\['g'\] must list.*got \['c'\]"),
        ({"feature_groups": {"g": [4]}}, "positions below 4"),
        ({"feature_groups": {"g": []}}, r"got \[\]"),
    ],
)
def test_what_is_refused(with_a_copy, options, message):
    with pytest.raises(ValueError, match=message):
        importances(*with_a_copy, **options)


def test_the_advice_for_documents_works():
    texts = [" ".join(words) for words in RNG.choice([f"w{i}" for i in range(9)], (99, 6))]
    y = [text.count("w0") + text.count("w1") / 9 for text in texts] + RNG.normal(size=99) / 9
    pipeline = make_pipeline(TfidfVectorizer(), BMMRandomForest(20, alpha=1)).fit(texts, y)
    with pytest.raises(ValueError, match=r"\(pipeline\[-1\], pipeline\[:-1\].transform\(X\), y\)"):
        importances(pipeline, texts, y)
    assert importances(pipeline[-1], pipeline[:-1].transform(texts), y).argmax() == 0
