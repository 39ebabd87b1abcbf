"""Can a forest that is already trained gain from the BMM, with no refit?"""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator

from sklearn_bmm import AlphaPathDisplay, BMMEnsembleRegressor

X, y = make_friedman1(3000, random_state=0)
y += np.random.default_rng(0).standard_t(1.5, len(y))  # heavy-tailed noise
training, held_out, test = np.split(np.arange(len(y)), 3)
trained = RandomForestRegressor(random_state=0).fit(X[training], y[training])

upgraded = BMMEnsembleRegressor(FrozenEstimator(trained), alpha="auto", oob_loss="absolute_error")
upgraded.fit(X[held_out], y[held_out])
before, after = (np.abs(model.predict(X[test]) - y[test]).mean() for model in (trained, upgraded))
title = f"Test MAE {before:.2f} as trained, {after:.2f} upgraded"
print(title)

display = AlphaPathDisplay.from_estimator(upgraded)
display.ax_.set_title(title)
display.figure_.savefig("upgrade_trained_forest.png")
