"""Seeded calls whose results every release must repeat. To record a release, run it on that
release's code with the version as its argument."""

import json
import sys
import warnings
from functools import partial
from inspect import Parameter, getmembers, isclass, isfunction, signature
from pathlib import Path

import numpy as np
from onnxruntime import InferenceSession
from sklearn.datasets import make_friedman1
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestRegressor,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sklearn_bmm as sb
from sklearn_bmm import aggregation, ensemble, inspection, model_selection, stats

MODULES = sb, aggregation, ensemble, inspection, model_selection, stats


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is Parameter.empty else repr(p.default)]
        for p in signature(function).parameters.values()
    ]


def signatures():
    """Map each exported name, and each public method that the package defines, to its arguments."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            for attribute, method in getmembers(value, isfunction) if isclass(value) else ():
                if not attribute.startswith("_") and method.__module__.startswith("sklearn_bmm"):
                    found[f"{path}.{attribute}"] = parameters(method)
    return found


def model_results():
    X, y = make_friedman1(160, n_features=5, noise=1.0, random_state=0)
    y[::10] *= 10
    new = X[:4] + 0.01
    # Leaves of several rows: a tie between two splits is broken differently by each version.
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    vote = VotingRegressor([(str(penalty), Ridge(penalty)) for penalty in (0.1, 3, 30)])
    trained = RandomForestRegressor(**trees).fit(X, y)
    models = {
        "forest": sb.BMMRandomForest(**trees),
        "median": sb.BMMRandomForest(**trees, alpha=0),
        "exact": sb.BMMRandomForest(**trees, alpha=0.1, method="exact"),
        "approx": sb.BMMRandomForest(**trees, method="approx"),
        "oob": sb.BMMRandomForest(**trees, alpha="oob", oob_loss="absolute_error", oob_score=True),
        "bag": sb.BMMBaggingRegressor(Ridge(), 30, max_features=4, alpha="oob", random_state=1),
        "extra": sb.BMMEnsembleRegressor(ExtraTreesRegressor(**trees), alpha=0.05),
        "vote": sb.BMMEnsembleRegressor(vote, random_state=2),
        "frozen": sb.BMMEnsembleRegressor(FrozenEstimator(trained), alpha=0.02),
    }
    for name, model in models.items():
        yield name, model.fit(X, y).predict(new)
        if hasattr(model, "alpha_path_"):
            yield f"{name} path", [model.alpha_path_[key] for key in ("loss", "standard_error")]
    yield "oob score", [models["oob"].oob_score_, *models["oob"].oob_prediction_[:4]]
    yield "outputs", models["oob"].fit(X, np.c_[y, -np.sqrt(y)]).predict(new)

    cv = RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)
    yield "score", sb.bmm_cross_val_score(Ridge(), X, y, cv=cv)
    yield "validate", sb.bmm_cross_validate(Ridge(), X, y, cv=cv, alpha=0.1)["bmm_test_score"]
    yield "predict", sb.bmm_cross_val_predict(Ridge(), X, y, cv=cv)[:4]
    search = GridSearchCV(Ridge(), {"alpha": [0.1, 10, 1000]}, cv=cv, refit=sb.bmm_refit())
    yield "refit", search.fit(X, y).best_index_


def tuned_results():
    """Pooling, "auto" and the classifiers."""
    X, y = make_friedman1(260, n_features=5, noise=3.0, random_state=1)
    wild, labels = np.where(np.arange(260) % 20, y, 10 * y), np.digitize(y, [12, 17])
    new, groups = X[:4] + 0.01, np.sqrt(np.arange(260)).astype(int)
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    trained = FrozenEstimator(RandomForestRegressor(**trees).fit(X[::-2] + 0.02, y[::-2]))
    regressors = {
        "pooled mean": sb.BMMRandomForest(**trees, pool_size=20, oob_score=True),
        "pooled median": sb.BMMRandomForest(**trees, pool_size=20, pool_statistic="median"),
        "auto": sb.BMMRandomForest(**trees, alpha="auto"),
        "auto, absolute": sb.BMMRandomForest(**trees, alpha="auto", oob_loss="absolute_error"),
        "auto, cv": sb.BMMRandomForest(**trees, alpha="auto", cv=3),
        "auto, extra": sb.BMMEnsembleRegressor(ExtraTreesRegressor(**trees), alpha="auto"),
        "auto, bag": sb.BMMBaggingRegressor(Ridge(), 30, alpha="auto", random_state=0),
        "auto, frozen": sb.BMMEnsembleRegressor(trained, alpha="auto"),
    }
    for name, model in regressors.items():
        yield name, model.fit(X, wild).predict(new)
        if hasattr(model, "pool_path_"):
            yield f"{name} paths", [model.pool_size_, *model.pool_path_["loss"][:, -1]]
            yield f"{name} std", model.predict(new, return_std=True)[1]
    yield "pooled oob", regressors["pooled mean"].oob_prediction_[:4]
    yield "auto, groups", regressors["auto"].fit(X, wild, groups=groups).predict(new)
    yield "auto, outputs", regressors["auto"].fit(X, np.c_[y, wild]).predict(new)
    classifiers = {
        "classifier": sb.BMMRandomForestClassifier(**trees),
        "classifier, pooled": sb.BMMRandomForestClassifier(**trees, alpha=0.1, pool_size=20),
        "classifier, cv": sb.BMMRandomForestClassifier(**trees, cv=3, oob_loss="log_loss"),
        "classifier, extra": sb.BMMEnsembleClassifier(ExtraTreesClassifier(**trees)),
        "classifier, bag": sb.BMMBaggingClassifier(
            LogisticRegression(solver="newton-cholesky", tol=1e-12), 20, random_state=0
        ),
    }
    for name, model in classifiers.items():
        yield name, model.fit(X, labels == 1 if "bag" in name else labels).predict_proba(new)


def served(model, rows, **options):
    graph = sb.to_onnx(model, **options)
    return InferenceSession(graph.SerializeToString()).run(None, {"X": rows.astype(np.float32)})


def trend_results():
    """The trend, keep_distinct, the trees' quantiles and the export."""
    X, y = make_friedman1(300, n_features=5, noise=0.5, random_state=2)
    rare, new, levels = X[:, 4] > 0.95, 1.2 * X[:4] - 0.1, [0.1, 0.5, 0.8]
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    bag = {"n_estimators": 30, "max_features": 4, "random_state": 0}
    forest = partial(sb.BMMRandomForest, **trees, trend=True)
    for name, (model, target) in {
        "trend": (forest(oob_score=True), y),
        "trend, auto": (forest(alpha="auto"), y),
        "trend, absolute": (forest(alpha="auto", oob_loss="absolute_error"), y),
        "trend, cv": (forest(alpha="auto", cv=3), y),
        "trend, median": (forest(alpha=0.1, pool_size=20, pool_statistic="median"), y),
        "trend, outputs": (forest(alpha="auto"), np.c_[y, 20 * X[:, 3] - y]),
        "trend, bag": (
            sb.BMMBaggingRegressor(DecisionTreeRegressor(min_samples_leaf=6), **bag, trend=True),
            y,
        ),
        "trend, extra": (sb.BMMEnsembleRegressor(ExtraTreesRegressor(**trees), trend=True), y),
        "distinct": (
            sb.BMMRandomForest(**trees, pool_size=60, keep_distinct=True, oob_score=True),
            y + 50 * rare,
        ),
    }.items():
        yield name, model.fit(X, target).predict(new, return_std=True)
        yield f"{name} quantiles", model.predict(new, quantiles=levels)
        yield f"{name} members", model.predict_members(new)[..., :2]
        for kind, values in enumerate(served(model, new, quantiles=levels)):
            yield f"{name} output {kind} of the graph", values
        if model.trend_:
            yield f"{name} lines", model.trend_["values"][:, -1]
        if hasattr(model, "oob_score_"):
            yield f"{name} oob", [model.oob_score_, *model.oob_prediction_[:4]]
    classifier = sb.BMMRandomForestClassifier(**trees, alpha=0.1, pool_size=60, keep_distinct=True)
    yield "distinct classes", served(classifier.fit(X, np.where(rare, 2, y > 14)), new)[1]


def amount_results():
    """The proportional trend, the filling in of features, the inliers and a Pipeline's export."""
    X, y = make_friedman1(300, n_features=5, noise=0.5, random_state=3)
    amounts = np.exp(4 * X[:, 0] + 2 * X[:, 1] + X[::-1, 2] / 9)
    new = 1.2 * X[:4] - 0.1
    coded = np.where(np.arange(300)[:, None] % 40 == np.arange(5), -999, X)
    broken = np.where(np.eye(4, 5), -999, new)
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    forest = partial(sb.BMMRandomForest, **trees, alpha="auto", trend="auto")
    for name, (rows, target) in {
        "amounts": (X, amounts),
        "two forms": (X, np.c_[amounts, y - 14]),
        "coded features": (coded, y),
    }.items():
        model = forest().fit(rows, target)
        yield name, model.predict(new, return_std=True)
        yield f"{name} intervals", model.predict_interval(new)
        yield f"{name} lines", model.trend_["values"][:, -1]
        yield f"{name} at a code", model.predict(broken)
    inliers = sb.BMMInlierRegressor(forest(), random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* as a code")
        inliers.fit(X, np.where(np.arange(300) % 50, y, -999))
    yield "inliers", [*np.flatnonzero(~inliers.inlier_mask_), *inliers.predict(new)]
    pipeline = make_pipeline(StandardScaler(), forest()).fit(X, y)
    yield "pipeline's graph", served(pipeline, new, X=np.float32(X))[0]


def boosted_results():
    """The balanced mean, the second forest and the explanations."""
    rng = np.random.RandomState(0)
    X = rng.uniform(-1, 1, (400, 4))
    y = X[:, 0] * X[:, 1] + X[:, 2] + 0.1 * rng.normal(size=400)
    new = X[:4] + 0.01
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    claims = (rng.uniform(size=400) < 0.15) * rng.lognormal(0, 1.5, 400)
    yield "claims", sb.BMMRandomForest(**trees, alpha="auto").fit(X, claims).predict(new)
    balanced = sb.BMMRandomForest(**trees, pool_size=20, pool_statistic="balanced_mean").fit(X, y)
    yield "balanced", balanced.predict(new)
    yield "shap", inspection.shap_values(balanced, new[:2], X[:50], random_state=0).values
    importances = inspection.oob_permutation_importance(balanced, X, y, random_state=0)
    yield "importances", importances.importances_mean
    boosted = sb.BMMBoostedForest(20, random_state=0).fit(X, y)
    yield "boosted's first forest", boosted.forest_.predict(new)
    yield "roughly, boosted", boosted.predict(new, return_std=True)
    yield "roughly, boosted intervals", boosted.predict_interval(new)
    importances = inspection.oob_permutation_importance(boosted, X, y, random_state=0)
    yield "roughly, boosted importances", importances.importances_mean


def distribution_results():
    """The distribution function, the scored importances and compact models."""
    rng = np.random.RandomState(1)
    X = rng.uniform(-1, 1, (400, 4))
    y = X[:, 0] * X[:, 1] + X[:, 2] + 0.1 * rng.normal(size=400)
    new = X[:4] + 0.01
    trees = {"n_estimators": 30, "min_samples_leaf": 6, "random_state": 0}
    forest = sb.BMMRandomForest(**trees, alpha="auto", trend="auto").fit(X, y)
    yield "cdf", forest.predict_cdf(new, [-0.5, 0, 0.5])
    yield "compact", sb.compact(forest).predict_interval(new)
    options = {"scoring": "neg_mean_absolute_error", "feature_groups": {"a": [0, 1], "b": 2}}
    importances = inspection.oob_permutation_importance(forest, X, y, random_state=0, **options)
    yield "grouped importances", importances.importances_mean
    counts = sb.BMMRandomForest(**trees, alpha="auto").fit(X, np.round(3 * y))
    yield "cdf of counts", counts.predict_cdf(new, [-1, 0, 0.5, 2])


def sample_results():
    values = np.random.RandomState(0).lognormal(0, 2, 5000)
    for method in ("sample", "exact", "approx"):
        for alpha in (1e-4, 0.03, 1, 50):
            options = {"alpha": alpha, "method": method, "random_state": 0}
            yield f"{method} {alpha}", [sb.bmm(values[:n], **options) for n in (3, 40, 5000)]
    values = values[:30]
    distribution = stats.DirichletMean(values, 0.2)
    yield "ppf", distribution.ppf([1e-6, 0.3, 0.999])
    yield "cdf and pdf", [distribution.cdf([1, 9]), distribution.pdf([1, 9])]
    yield "rvs", distribution.rvs(3, random_state=0)
    yield "interval", stats.confidence_interval(values, n_resamples=50, random_state=0)
    yield "alpha", stats.select_alpha(values, alphas=[0, 0.1, 1], random_state=0)
    yield "classical", [stats.median_of_means(values), stats.hodges_lehmann(values)]


def results():
    sections = model_results, tuned_results, trend_results, amount_results
    sections += boosted_results, distribution_results, sample_results
    return {name: np.ravel(value).tolist() for section in sections for name, value in section()}


if __name__ == "__main__":
    sections = [
        f'"{name}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        + "\n}"
        for name, section in {"signatures": signatures(), "results": results()}.items()
    ]
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text(
        "{\n" + ",\n".join(sections) + "\n}\n"
    )
