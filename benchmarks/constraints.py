"""Claims with exposure, monotonic constraints, class weights and many classes, beside peers."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table, run_all
from frame_tasks import is_text, listed_tasks, split, with_filled_text
from lightgbm import LGBMClassifier, LGBMRegressor
from protocol import timed
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import balanced_accuracy_score, d2_tweedie_score, log_loss, roc_auc_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

from sklearn_bmm import BMMBoostedForest, BMMBoostedForestClassifier, warm_up

REGRESSION, CLASSES = "regression", "classification"
# A table of Rdatasets, its target, and what raises and what lowers that, or the odds of the class
# that sorts last.
CONSTRAINED = [
    (CLASSES, "modeldata/credit_data", "Status", "Seniority Income Assets", "Expenses Debt Amount"),
    (CLASSES, "modeldata/wa_churn", "churn", "monthly_charges", "tenure"),
    (CLASSES, "AER/SwissLabor", "participation", "", "income youngkids"),
    (CLASSES, "AER/HMDA", "deny", "pirat lvrat chist mhist", ""),
    (CLASSES, "ISLR/OJ", "Purchase", "PriceCH DiscMM", "LoyalCH PriceMM DiscCH PriceDiff"),
    (REGRESSION, "modeldata/ames", "Sale_Price", "Gr_Liv_Area Lot_Area Year_Built Garage_Cars", ""),
    (REGRESSION, "mosaicData/SaratogaHouses", "price", "livingArea landValue bathrooms", ""),
    (REGRESSION, "ggplot2/diamonds", "price", "carat", ""),
    (REGRESSION, "modeldata/concrete", "compressive_strength", "cement age", "water"),
    (REGRESSION, "AER/CPS1988", "wage", "education", ""),
]


def one_hot_and(numbers, X):
    text = [name for name in X if is_text(X[name])]
    dummies = OneHotEncoder(handle_unknown="ignore", max_categories=60, sparse_output=False)
    return make_column_transformer((dummies, text), remainder=numbers)


def on_claims(name, table, n_trees):
    """Take a table whose last two columns are the exposure and the number of claims."""
    X, exposure = table.iloc[:, :-2], table.iloc[:, -2].to_numpy()
    rates = table.iloc[:, -1].to_numpy() / exposure
    splines = SplineTransformer(n_knots=5)
    models = {
        "poisson": BMMBoostedForest(n_trees, oob_loss="poisson", random_state=0),
        "squared_error": BMMBoostedForest(min(n_trees, 20), random_state=0),
        "GLM": make_pipeline(
            one_hot_and(splines, X), PoissonRegressor(alpha=1e-4, solver="newton-cholesky")
        ),
        "boosting": make_pipeline(
            one_hot_and("passthrough", X),
            HistGradientBoostingRegressor(
                loss="poisson", learning_rate=0.05, max_leaf_nodes=8, random_state=0
            ),
        ),
    }
    cells = []
    for model in models.values():
        key = f"{model.steps[-1][0]}__sample_weight" if hasattr(model, "steps") else "sample_weight"
        found = np.empty(len(X))
        for train, test in KFold(3, shuffle=True, random_state=0).split(X):
            model.fit(X.iloc[train], rates[train], **{key: exposure[train]})
            found[test] = model.predict(X.iloc[test])
        share = d2_tweedie_score(rates, np.maximum(found, 1e-6), sample_weight=exposure, power=1)
        cells.append(f"{share:.2%}, {found @ exposure / (rates @ exposure):.3f}")
    return [name, *cells]


def interacting_claims(n_rows):
    """Young drivers are a risk only in strong cars."""
    rng = np.random.default_rng(0)
    age, power, exposure = rng.uniform([18, 0, 0.05], [80, 1, 1], (n_rows, 3)).T
    claims = rng.poisson(exposure * 0.1 * np.exp(2.0 * (age < 35) * power - (age > 50) * power))
    return pd.DataFrame({"age": age, "power": power, "exposure": exposure, "claims": claims})


def on_constraints(kind, table, target, rising, falling, seed, n_trees):
    task = split({"table": table, "target": target}, kind, 5000, seed)
    signs = dict.fromkeys(rising.split(), 1) | dict.fromkeys(falling.split(), -1)
    has_classes = kind == CLASSES

    def loss(model, X):
        if has_classes:
            return log_loss(task.y_test, model.predict_proba(X))
        return np.mean(np.square(model.predict(X) - task.y_test))

    found = {"table": table}
    ours = BMMBoostedForestClassifier if has_classes else BMMBoostedForest
    for name, constraints in (("ours", signs), ("free", None)):
        model = ours(n_trees, monotonic_cst=constraints, random_state=0)
        found[f"{name} seconds"] = timed(model.fit, task.X, task.y)[1]
        found[name] = loss(model, task.X_test)
    X, text = with_filled_text(pd.concat([task.X, task.X_test]))
    X = X.astype(dict.fromkeys(text, "category"))
    peer = (LGBMClassifier if has_classes else LGBMRegressor)(
        monotone_constraints=[signs.get(name, 0) for name in X], n_jobs=1, verbose=-1
    )
    peer.fit(X.iloc[: len(task.y)], task.y)
    return found | {"LightGBM": loss(peer, X.iloc[len(task.y) :])}


def on_imbalance(entry, n_trees):
    """Return None unless the table has two classes, one with under a third of the rows."""
    task = split(entry, CLASSES, 3000)
    shares = pd.Series(task.y).value_counts(normalize=True)
    if len(shares) != 2 or shares.min() >= 1 / 3:
        return None
    ours = BMMBoostedForestClassifier(n_trees, class_weight="balanced", random_state=0)
    ours.fit(task.X, task.y)
    scores = [balanced_accuracy_score(task.y_test, ours.predict(task.X_test))]
    areas = [roc_auc_score(task.y_test, ours.predict_proba(task.X_test)[:, 1])]
    X, X_test = (with_filled_text(own)[0] for own in (task.X, task.X_test))
    for peer in (
        HistGradientBoostingClassifier(class_weight="balanced", random_state=0),
        LogisticRegression(class_weight="balanced", max_iter=1000),
    ):
        numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
        model = make_pipeline(one_hot_and(numbers, X), peer).fit(X, task.y)
        scores.append(balanced_accuracy_score(task.y_test, model.predict(X_test)))
        areas.append(roc_auc_score(task.y_test, model.predict_proba(X_test)[:, 1]))
    return [entry["table"], *(f"{s:.3f}, {a:.3f}" for s, a in zip(scores, areas, strict=True))]


def on_many_classes(n_classes, n_rows):
    rng = np.random.default_rng(0)
    y = rng.integers(n_classes, size=2 * n_rows)
    X = rng.normal(size=(n_classes, 10))[y] + rng.normal(0, 0.8, (len(y), 10))
    found = []
    for kind in (RandomForestClassifier, BMMBoostedForestClassifier):
        model, fit = timed(kind(20, random_state=0).fit, X[:n_rows], y[:n_rows])
        probabilities, predict = timed(model.predict_proba, X[n_rows:])
        errors = probabilities - (y[n_rows:, None] == model.classes_)
        found.append(np.array([fit, predict, np.square(errors).sum(axis=1).mean()]))
    return [n_classes, *(f"{ratio:.2f}" for ratio in found[1] / found[0])]


def main():
    parts = ["claims", "monotonic", "weights", "classes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exposure", help="a folder of CSV files that end in exposure and claims")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="few trees: checks that it runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    n_trees, first = (4, 1) if arguments.quick else (100, None)
    if "claims" in arguments.only:
        paths = sorted(Path(arguments.exposure).glob("*.csv*")) if arguments.exposure else []
        tasks = [(path.name.split(".")[0], pd.read_csv(path), n_trees) for path in paths]
        tasks.append(("simulated interactions", interacting_claims(200 * n_trees), n_trees))
        header = ["Table", "poisson", "squared_error, 20 trees", "Spline GLM", "Histogram boosting"]
        rows = run_all(on_claims, tasks, "claims", arguments.n_jobs)
        print_table("Poisson deviance explained, and the predicted total", header, rows)
    if "monotonic" in arguments.only:
        tasks = [(*own, s, n_trees) for own in CONSTRAINED for s in range(arguments.seeds)][:first]
        found = pd.DataFrame(run_all(on_constraints, tasks, "monotonic", arguments.n_jobs))
        means = found.groupby("table", sort=False).mean()
        pairs = ("ours", "LightGBM"), ("ours", "free"), ("ours seconds", "free seconds")
        ratios = pd.concat([means[own] / means[other] for own, other in pairs], axis=1)
        ratios.loc["median"] = ratios.median()
        rows = [[name, *(f"{ratio:.3f}" for ratio in row)] for name, row in ratios.iterrows()]
        header = ["Table", "Over LightGBM's", "Over ours without constraints", "Fit time over that"]
        print_table("MSE or log loss with monotonic constraints", header, rows)
    if "weights" in arguments.only:
        tasks = [(entry, n_trees) for entry in listed_tasks()[CLASSES][:first]]
        rows = filter(None, run_all(on_imbalance, tasks, "weights", arguments.n_jobs))
        header = ["Table", "Ours", "Histogram boosting", "Logistic regression"]
        print_table("Balanced accuracy and AUC, with class_weight='balanced'", header, rows)
    if "classes" in arguments.only:
        warm_up()
        rows = [
            on_many_classes(n, 200 if arguments.quick else 2000) for n in (60, 100, 200)[:first]
        ]
        header = ["Classes", "Fit time", "Predict time", "Brier score"]
        print_table("Many classes, over scikit-learn's forest", header, rows)


if __name__ == "__main__":
    main()
