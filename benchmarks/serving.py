"""The size and the latency of a stack and of the boosted estimator, beside CatBoost and LightGBM.

With --limits, the stack's error and time under a time limit, beside histogram boosting alone.
"""

import argparse
import pickle
import warnings
from tempfile import TemporaryDirectory

import frame_tasks
import numpy as np
import onnxruntime
import pandas as pd
from catboost import CatBoost, CatBoostClassifier, CatBoostRegressor
from common import print_machine, print_table
from lightgbm import LGBMClassifier, LGBMRegressor
from onnxmltools import convert_lightgbm
from onnxmltools.convert.common.data_types import FloatTensorType
from protocol import timed
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import sklearn_bmm
from sklearn_bmm import compact, to_onnx

SERVED = [
    ("modeldata/wa_churn", "churn", "classification"),
    ("modeldata/credit_data", "Status", "classification"),
    ("modeldata/Sacramento", "price", "regression"),
    ("ggplot2/diamonds", "price", "regression"),
    ("AER/CPS1988", "wage", "regression"),
]
LIMITED = [
    ("ggplot2/diamonds", "price", "regression"),
    ("AER/Fertility", "morekids", "classification"),
]
LIMITS = 1, 2, 5, 15


def task_of(table, target, kind, most_rows):
    return frame_tasks.split({"table": table, "target": target}, kind, most_rows)


def with_categories(task):
    both = frame_tasks.with_filled_text(pd.concat([task.X, task.X_test]))[0]
    both = both.astype({name: "category" for name in both if frame_tasks.is_text(both[name])})
    return task._replace(X=both[: len(task.X)], X_test=both[len(task.X) :])


def ours(name, is_regression, **options):
    names = {
        "stack": ("BMMStackingClassifier", "BMMStackingRegressor"),
        "boosted": ("BMMBoostedForestClassifier", "BMMBoostedForest"),
    }
    return getattr(sklearn_bmm, names[name][is_regression])(random_state=0, **options)


def one_row(predict, rows):
    return 1000 * np.median([timed(predict, row)[1] for row in rows * 5])


def session_of(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3  # the peers' graphs state a wrong shape for their labels
    return onnxruntime.InferenceSession(graph, options)


def peer_in_onnx_runtime(model, task):
    """CatBoost exports no categories, so both peers are fitted again, on their codes."""
    X = task.X.apply(lambda own: own.cat.codes if own.dtype == "category" else own).to_numpy("f")
    model = type(model)(**model.get_params())
    if isinstance(model, CatBoost):
        model.set_params(cat_features=[]).fit(X, task.y)
        with TemporaryDirectory() as folder:
            model.save_model(f"{folder}/model.onnx", format="onnx")
            session = session_of(f"{folder}/model.onnx")
    else:
        inputs = [("features", FloatTensorType([None, X.shape[1]]))]
        graph = convert_lightgbm(model.fit(X, task.y), initial_types=inputs)
        session = session_of(graph.SerializeToString())
    return one_row(lambda row: session.run(None, {"features": row}), list(X[:10, None]))


def in_onnx_runtime(model, task):
    X = task.X_test
    session = session_of(to_onnx(model, X[:50]).SerializeToString())
    types = {
        "tensor(string)": object,
        "tensor(double)": float,
        "tensor(int64)": int,
        "tensor(float)": "f",
    }
    feeds = [
        {
            own.name: X[[own.name]][i : i + 1].to_numpy(types[own.type])
            for own in session.get_inputs()
        }
        for i in range(10)
    ]
    return one_row(lambda feed: session.run(None, feed), feeds)


def served(entry, most_rows):
    task, is_regression = task_of(*entry, most_rows), entry[2] == "regression"
    plain = with_categories(task)
    text = list(plain.X.select_dtypes("category"))
    models = {
        "stack": (ours("stack", is_regression), task),
        "boosted": (ours("boosted", is_regression), task),
        "CatBoost": (
            (CatBoostRegressor if is_regression else CatBoostClassifier)(
                cat_features=text,
                verbose=0,
                thread_count=1,
                allow_writing_files=False,
                iterations=min(most_rows, 1000),
            ),
            plain,
        ),
        "LightGBM": (
            (LGBMRegressor if is_regression else LGBMClassifier)(n_jobs=1, verbose=-1),
            plain,
        ),
    }
    for name, (model, own) in models.items():
        fit = timed(model.fit, own.X, own.y)[1]
        predict = model.predict if is_regression else model.predict_proba
        many = own.X_test.sample(10_000 if most_rows > 1000 else 10, replace=True, random_state=0)
        in_runtime = in_onnx_runtime if own is task else peer_in_onnx_runtime
        yield {
            "model": name,
            "MiB": len(pickle.dumps(compact(model) if own is task else model)) / 2**20,
            "One row, ms": one_row(predict, [own.X_test[i : i + 1] for i in range(10)]),
            "in ONNX Runtime": in_runtime(model, own),
            "10,000 rows over the fit": timed(predict, many)[1] / fit,
        }


def limited(entry):
    task, is_regression = task_of(*entry, 130_000), entry[2] == "regression"
    task = task._replace(X_test=task.X_test[:20_000], y_test=task.y_test[:20_000])

    def loss(model, own):
        if is_regression:
            return np.mean(np.square(model.predict(own.X_test) - own.y_test))
        return np.mean(
            np.square(model.predict_proba(own.X_test) - (own.y_test[:, None] == model.classes_))
        )

    plain = with_categories(task)
    peer = (HistGradientBoostingRegressor if is_regression else HistGradientBoostingClassifier)(
        random_state=0
    )
    seconds = timed(peer.fit, plain.X, plain.y)[1]
    for limit in LIMITS:
        stack = ours("stack", is_regression, time_limit=limit)
        took = timed(stack.fit, task.X, task.y)[1]
        board = stack.leaderboard_
        parts = ", ".join(board["name"][:-1][board["status"][:-1] == "fitted"])
        ratio = loss(stack, task) / loss(peer, plain)
        yield [
            entry[0],
            len(task.y),
            limit,
            f"{took / limit:.2f}",
            f"{ratio:.3f}",
            f"{seconds:.1f}",
            parts,
            board["status"][-1],
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", action="store_true", help="time limits, in place of serving")
    parser.add_argument("--quick", action="store_true", help="one small table: checks that it runs")
    arguments = parser.parse_args()
    print_machine()
    warnings.simplefilter("ignore")
    sklearn_bmm.warm_up()
    if arguments.limits:
        header = [
            "Table",
            "Rows",
            "Limit, s",
            "Time over it",
            "Loss over boosting's",
            "Its seconds",
            "Parts",
            "Stack",
        ]
        print_table("Time limits", header, [row for entry in LIMITED for row in limited(entry)])
        return
    entries, most_rows = (SERVED[:1], 150) if arguments.quick else (SERVED, 10_000)
    records = pd.DataFrame([own for entry in entries for own in served(entry, most_rows)])
    medians = records.groupby("model", sort=False).median()
    rows = [[name, *(f"{value:.2f}" for value in row)] for name, row in medians.iterrows()]
    print_table("On the median table", ["Model", *medians], rows)


if __name__ == "__main__":
    main()
