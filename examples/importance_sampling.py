"""Does the BMM steady an importance-sampling estimate whose variance is infinite?"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_bmm import bmm

# Estimate the mean of an exponential distribution, 2, from draws of one whose mean is 1.
truth = 2.0
draws = np.random.default_rng(0).exponential(size=(1000, 500))
terms = draws / truth * np.exp(draws - draws / truth)
estimates = {"mean": terms.mean(axis=1), "BMM": bmm(terms, axis=1)}

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
edges = np.linspace(1, estimates["mean"].max(), 80)
for name, values in estimates.items():
    label = f"{name}: MSE {np.mean((values - truth) ** 2):.3f}, bias {values.mean() - truth:+.3f}"
    ax.hist(values, edges, histtype="step", linewidth=1.5, log=True, label=label)
    print(label)
ax.axvline(truth, color="black", linewidth=0.8, label="truth")
ax.set(
    xlabel="Estimate from 500 terms", ylabel="Runs, of 1,000", title="A shorter tail, for some bias"
)
ax.legend()
figure.savefig("importance_sampling.png")
