"""Which features matter, and why did one row get its prediction?"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from sklearn_bmm import BMMRandomForest
from sklearn_bmm.inspection import oob_permutation_importance, shap_values

diabetes = load_diabetes()
X = np.c_[diabetes.data, np.random.default_rng(0).normal(size=len(diabetes.data))]
y = diabetes.target
names = np.array([*diabetes.feature_names, "noise"])
forest = BMMRandomForest(random_state=0).fit(X[1:], y[1:])

importance = oob_permutation_importance(forest, X[1:], y[1:], random_state=0)
explained = shap_values(forest, X[:1], background=X[1:], random_state=0)
base_value = explained.base_values[0]
values = explained.values[0]

order = importance.importances_mean.argsort()
figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
axes[0].barh(names[order], forest.feature_importances_[order], color="0.6")
axes[0].set(title="feature_importances_", xlabel="Share of the trees' splits, by impurity")
axes[1].barh(
    names[order], importance.importances_mean[order], xerr=importance.importances_std[order]
)
axes[1].set(title="oob_permutation_importance", xlabel="Fall in R² when shuffled")
axes[2].barh(names[order], values[order], color=np.where(values[order] > 0, "C3", "C0"))
axes[2].set(
    title="shap_values of a new row",
    xlabel=f"From {base_value:.0f} to its prediction, {base_value + values.sum():.0f}",
)
for ax in axes[1:]:
    ax.axvline(0, color="black", linewidth=0.8)
figure.savefig("explanations.png")
