"""Can a forest that is already trained gain from the BMM, with no refit?"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, train_test_split

from sklearn_bmm import BMMEnsembleRegressor

X, y = make_friedman1(2000, random_state=0)
y += np.random.default_rng(0).standard_t(1.5, len(y))  # heavy-tailed noise
X_train, X_held_out, y_train, y_held_out = train_test_split(X, y, test_size=0.5, random_state=0)
trained = RandomForestRegressor(random_state=0).fit(X_train, y_train)

alphas = [0, 0.003, 0.01, 0.03, 0.1, 1, np.inf]
search = GridSearchCV(
    BMMEnsembleRegressor(FrozenEstimator(trained)),
    {"alpha": alphas},
    scoring="neg_mean_absolute_error",
).fit(X_held_out, y_held_out)
errors = -search.cv_results_["mean_test_score"]
print(f"MAE {errors[-1]:.2f} as trained, {errors.min():.2f} with {search.best_params_}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot([f"{alpha:g}" for alpha in alphas], errors, "o-", label="upgraded")
ax.axhline(errors[-1], color="gray", linestyle=":", label="the forest as trained")
ax.set(xlabel="alpha", ylabel="MAE on held-out rows", title="The same trees, aggregated anew")
ax.legend()
figure.savefig("upgrade_trained_forest.png")
