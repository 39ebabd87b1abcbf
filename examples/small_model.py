"""Train on a raw table, make the model compact, store it, and answer a request from the file."""

import json
import pickle
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sklearn_bmm import BMMBoostedForest, compact


def train():
    """A year of orders: the shop, the day and the price decide how much is sold."""
    rng = np.random.default_rng(0)
    shops, days, prices = rng.integers(0, 20, 1500), rng.integers(0, 365, 1500), rng.random(1500)
    rows = [
        [f"shop {shop}", date(2024, 1, 1) + timedelta(days=int(day)), price]
        for shop, day, price in zip(shops, days, prices, strict=True)
    ]
    sold = 50 + 2 * shops + 15 * (days % 7 > 4) - 20 * prices + rng.normal(0, 5, 1500)
    return BMMBoostedForest(50, random_state=0).fit(rows, sold)


def answer(model, request):
    order = json.loads(request)
    row = [[order["shop"], date.fromisoformat(order["day"]), order["price"]]]
    low, high = model.predict_interval(row)[0]
    return json.dumps({"sold": round(model.predict(row)[0], 1), "90%": [round(low), round(high)]})


full = train()
with TemporaryDirectory() as folder:
    path = Path(folder) / "model.pkl"
    path.write_bytes(pickle.dumps(compact(full)))
    print(f"{len(pickle.dumps(full)) // 1024:,} KiB in full, {path.stat().st_size // 1024} compact")
    served = pickle.loads(path.read_bytes())  # once, when the service starts

request = '{"shop": "shop 7", "day": "2024-06-08", "price": 0.4}'
print(answer(served, request))
print("Same as the full model:", answer(served, request) == answer(full, request))
