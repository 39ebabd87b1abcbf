"""How far does one wild fold drag a cross-validation score?"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression

from sklearn_bmm import bmm, bmm_cross_validate

X, y = load_diabetes(return_X_y=True)
X[0, 3] *= 100  # one mistyped blood pressure, which the fold that tests it extrapolates from

results = bmm_cross_validate(LinearRegression(), X, y, cv=10, alpha=0.1)
folds = results["test_score"]
summaries = {
    "mean": folds.mean(),
    "BMM, alpha = 1": bmm(folds),
    "BMM, alpha = 0.1": results["bmm_test_score"],
}

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.bar(np.arange(1, 11), folds, color="lightgray")
for colour, (name, score) in enumerate(summaries.items()):
    ax.axhline(score, color=f"C{colour}", label=f"{name}: {score:.2f}")
    print(f"{name}: {score:.2f}")
ax.set(xlabel="Fold", ylabel="R²", xticks=range(1, 11), title="Ten folds, one of them wild")
ax.legend()
figure.savefig("one_wild_fold.png")
