"""What changes when the BMM replaces the mean? Run with a CSV file, target last, or with none."""

import sys

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor
from sklearn.metrics import mean_absolute_error, mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_bmm import BMMBaggingRegressor, BMMRandomForest, bmm_cross_val_score

if len(sys.argv) > 1:
    table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)  # numbers only, under one header
    X, y = table[:, :-1], table[:, -1]
else:
    X, y = load_diabetes(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
options = {"scoring": "neg_mean_absolute_error", "cv": KFold(5, shuffle=True, random_state=0)}


def scaled(model):
    return Pipeline([("scale", StandardScaler()), ("model", model)])


def tuned(model):
    return GridSearchCV(scaled(model), {"model__alpha": [0, 0.01, 0.1, 1, np.inf]}, **options)


out_of_bag = BMMRandomForest(alpha="oob", oob_loss="absolute_error", random_state=0)
models = {
    "RandomForestRegressor": scaled(RandomForestRegressor(random_state=0)),
    "BMMRandomForest, grid search": tuned(BMMRandomForest(random_state=0)),
    'BMMRandomForest, alpha="oob"': scaled(out_of_bag),
    "BaggingRegressor": scaled(BaggingRegressor(n_estimators=30, random_state=0)),
    "BMMBaggingRegressor, grid search": tuned(BMMBaggingRegressor(n_estimators=30, random_state=0)),
}
print(f"{len(y_train)} rows to train on, {len(y_test)} to test; alpha is tuned for MAE.\n")
print(f"{'':34}{'alpha':>7}{'test MAE':>11}{'test MSE':>11}")
for name, model in models.items():
    predictions = model.fit(X_train, y_train).predict(X_test)
    final = getattr(model, "best_estimator_", model)[-1]
    mae, mse = mean_absolute_error(y_test, predictions), mean_squared_error(y_test, predictions)
    print(f"{name:34}{getattr(final, 'alpha_', 'mean'):>7}{mae:11.2f}{mse:11.1f}")

forest = RandomForestRegressor(random_state=0)
print("\nCross-validated MAE of RandomForestRegressor")
print(f"cross_val_score(...).mean()  {-cross_val_score(forest, X, y, **options).mean():.2f}")
print(f"bmm_cross_val_score(...)     {-bmm_cross_val_score(forest, X, y, **options):.2f}")
