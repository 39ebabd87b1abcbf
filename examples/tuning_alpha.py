"""What did alpha="auto" choose, and why? The held-out losses of one fit show it."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes, make_friedman1

from sklearn_bmm import AlphaPathDisplay, BMMRandomForest

X, y = make_friedman1(1000, noise=0.5, random_state=0)
problems = {
    "A target that jumps between plateaus": (X, 10 * np.floor(2 * X[:, 0] + 2 * X[:, 1]) + y / 10),
    "A smooth, noisy target (diabetes)": load_diabetes(return_X_y=True),
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (title, data) in zip(axes, problems.items(), strict=True):
    forest = BMMRandomForest(trend=False, oob_loss="absolute_error", random_state=0).fit(*data)
    AlphaPathDisplay.from_estimator(forest, ax=ax)
    ax.set_title(title)
    print(f"{title}: alpha {forest.alpha_}, {forest.pool_statistic_} of {forest.pool_size_} rows")
figure.savefig("tuning_alpha.png")
