"""How sure is a prediction, when the noise varies?"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_bmm import BMMRandomForest

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (3000, 1))
y = 2 * np.sin(X[:, 0]) + (0.1 + X[:, 0] / 6) * rng.normal(size=len(X))
forest = BMMRandomForest(min_samples_leaf=5, random_state=0).fit(X[:2000], y[:2000])

order = 2000 + np.argsort(X[2000:, 0])
x, y_new = X[order], y[order]
low, high = forest.predict_interval(x, 0.9).T
title = f"The 90% interval holds {np.mean((low <= y_new) & (y_new <= high)):.1%} of new targets"
print(title)

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(x, y_new, ".", color="0.5", markersize=3, label="new targets")
ax.fill_between(x[:, 0], low, high, alpha=0.3, linewidth=0, label="predict_interval")
ax.plot(x, forest.predict(x), label="predict")
ax.set(xlabel="x", ylabel="y", title=title)
ax.legend(loc="upper left")
figure.savefig("prediction_intervals.png")
