"""Can I take the forest's probabilities at their word?"""

import matplotlib.pyplot as plt
from sklearn.calibration import CalibrationDisplay
from sklearn.datasets import make_classification
from sklearn.metrics import brier_score_loss

from sklearn_bmm import BMMRandomForestClassifier

X, y = make_classification(8000, n_informative=10, random_state=0)
forest = BMMRandomForestClassifier(random_state=0).fit(X[:2000], y[:2000])
models = {"Before: the mean of the trees": forest.ensemble_, 'After: alpha="auto"': forest}

figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), sharey=True, layout="constrained")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    probabilities = model.predict_proba(X[2000:])[:, 1]
    name = f"Brier score {brier_score_loss(y[2000:], probabilities):.3f}"
    CalibrationDisplay.from_predictions(
        y[2000:], probabilities, n_bins=10, strategy="uniform", name=name, ax=ax
    )
    ax.set(title=title, xlabel="Predicted probability", ylabel="Share of positives")
    print(f"{title}: {name}")
figure.savefig("reliability.png")
