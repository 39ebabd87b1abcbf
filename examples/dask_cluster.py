"""How do I run it on Dask? Needs the package ``distributed``."""

import numpy as np
from distributed import Client, LocalCluster
from joblib import parallel_config
from sklearn.datasets import make_friedman1

from sklearn_bmm import BMMRandomForest, bmm_cross_val_score

if __name__ == "__main__":  # the worker processes import this file
    X, y = make_friedman1(1000, random_state=0)
    X_new = make_friedman1(50_000, random_state=1)[0]
    forest = BMMRandomForest(50, random_state=0)

    # For a cluster of your own, use Client(<its scheduler's address>) in place of both.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster), parallel_config(backend="dask"):
        predictions = forest.fit(X, y).predict(X_new)
        score = bmm_cross_val_score(forest, X, y, cv=3)

    print(f"Cross-validated R²: {score:.3f}")
    print("Same as on one machine:", np.array_equal(predictions, forest.predict(X_new)))
