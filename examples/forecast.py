"""Forecast the last half year of a growing series from its dates, with no options."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_bmm import BMMBoostedForest

rng = np.random.default_rng(0)
weeks = pd.DataFrame({"week": pd.date_range("2019-01-06", periods=260, freq="W")})
growth = np.exp(rng.normal(0.004, 0.008, 260).cumsum())
season = 1 + 0.15 * np.sin(weeks["week"].dt.day_of_year / 58.1)
sold = 200 * growth * season * rng.lognormal(0, 0.03, 260)

past, future = weeks[:-26], weeks[-26:]
model = BMMBoostedForest(random_state=0).fit(past, sold[:-26])
low, high = model.predict_interval(future).T

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.plot(weeks["week"], sold, ".", color="gray", markersize=3, label="Simulated sales")
axes.plot(future["week"], model.predict(future), label="Forecast")
axes.fill_between(future["week"], low, high, alpha=0.25, label="90% interval")
axes.set_ylabel("Sold in a week")
axes.legend(frameon=False)
figure.savefig("forecast.png", dpi=110)
