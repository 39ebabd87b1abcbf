"""What do a few targets with a slipped decimal point do to a forest?"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_friedman1

from sklearn_bmm import BMMRandomForest

X, y = make_friedman1(1000, noise=1.0, random_state=0)
X_test, y_test = make_friedman1(400, noise=1.0, random_state=1)
y[np.random.default_rng(0).choice(len(y), 50, replace=False)] *= 10

forest = BMMRandomForest(alpha="auto", random_state=0).fit(X, y)
models = {"Mean of the trees": forest.ensemble_, 'alpha="auto"': forest}

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    predictions = model.predict(X_test)
    title = f"{name}: MAE {np.abs(predictions - y_test).mean():.2f}"
    ax.plot(y_test, predictions, ".", alpha=0.5)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.set(title=title, xlabel="Clean test target")
    print(title)
axes[0].set_ylabel("Prediction")
figure.savefig("corrupted_targets.png")
