"""What trend did the forest find, and what did it gain?"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_bmm import AlphaPathDisplay, BMMRandomForest

effects = {
    "a line": lambda x: 3 * x,
    "a curve": lambda x: 8 * (x - 0.5) ** 2,
    "a bend": lambda x: -5 * np.maximum(x - 0.5, 0),
    "no effect": lambda x: 0 * x,
}
rng = np.random.default_rng(0)
X = rng.random((600, 8))
y = sum(effect(x) for effect, x in zip(effects.values(), X.T, strict=False))
y += X[:, 4:].sum(axis=1) + 0.3 * rng.normal(size=len(X))
forest = BMMRandomForest(random_state=0).fit(X, y)

figure, axes = plt.subplot_mosaic("abee;cdee", figsize=(10, 4), layout="constrained")
trend, grid = forest.trend_, np.linspace(0, 1, 50)
for ax, column, knots, values in zip(
    map(axes.get, "abcd"), trend["feature"], trend["knots"], trend["values"], strict=False
):
    name, effect = list(effects.items())[column]
    ax.plot(grid, effect(grid) - effect(knots[2]), color="0.7", linewidth=4, label="truth")
    ax.plot(knots, values, "o-", label="trend_")
    ax.set(title=f"Feature {column}: {name}", ylim=(-2.8, 2.8))
axes["d"].legend()
AlphaPathDisplay.from_estimator(forest, ax=axes["e"])
figure.savefig("trend.png")
