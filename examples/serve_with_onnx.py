"""How do I serve a model without Python? Export it, and run the file in any ONNX runtime."""

import pickle
from pathlib import Path

import numpy as np
from onnxruntime import InferenceSession
from sklearn.datasets import make_friedman1

from sklearn_bmm import BMMRandomForest, to_onnx

X, y = make_friedman1(1200, noise=1.0, random_state=0)
forest = BMMRandomForest(random_state=0).fit(X[:1000], y[:1000])
graph = to_onnx(forest, X[:100], quantiles=[0.05, 0.95])
size = Path("forest.onnx").write_bytes(graph.SerializeToString())

new = X[1000:]
prediction, interval = InferenceSession("forest.onnx").run(None, {"X": new})
print(f"{size / 2**20:.1f} MiB, against {len(pickle.dumps(forest)) / 2**20:.1f} as a pickle")
print(f"First row: {prediction[0]:.1f}, from {interval[0, 0]:.1f} to {interval[0, 1]:.1f}")
print("Same as in Python:", np.allclose(prediction, forest.predict(new), rtol=1e-9, atol=0))
