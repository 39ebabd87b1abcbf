"""Which of my targets are wrong, and what do they cost?"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor

from sklearn_bmm import BMMInlierRegressor

X, y = make_friedman1(600, noise=1.0, random_state=0)
X_test, y_test = make_friedman1(400, noise=1.0, random_state=1)
y[5::100] *= 10  # a slipped decimal point
y[60::150] = -99  # a code for "unknown"

model = BMMInlierRegressor(codes=[-99], random_state=0).fit(X, y)
dropped = np.flatnonzero(~model.inlier_mask_)
print(f"{'Row':>5}{'Given':>10}{'Expected':>10}{'Score':>8}")
for row in dropped[np.argsort(-model.outlier_scores_[dropped])]:
    print(f"{row:5}{y[row]:10.1f}{model.expected_[row]:10.1f}{model.outlier_scores_[row]:8.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(model.expected_[model.inlier_mask_], y[model.inlier_mask_], ".", label="kept")
left.plot(model.expected_[dropped], y[dropped], "x", color="C3", label="dropped")
left.set(title="Training rows", xlabel="Expected target", ylabel="Given target")
left.legend()
for fitted, colour in ((RandomForestRegressor(random_state=0).fit(X, y), "0.6"), (model, "C0")):
    predictions = fitted.predict(X_test)
    label = f"{type(fitted).__name__}: MSE {np.mean((predictions - y_test) ** 2):.1f}"
    right.plot(y_test, predictions, ".", color=colour, label=label)
    print(label)
right.set(title="New rows", xlabel="Right target", ylabel="Prediction")
right.legend()
figure.savefig("wrong_targets.png")
