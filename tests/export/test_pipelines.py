"""An exported Pipeline gives predict's numbers, also on rows that its check has not seen."""

import sys

import numpy as np
import onnx
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from onnxruntime import InferenceSession
from packaging.version import parse
from scipy import sparse
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import FeatureUnion, make_pipeline, make_union

from sklearn_bmm import BMMInlierRegressor, BMMRandomForest, BMMRandomForestClassifier, to_onnx
from sklearn_bmm.export import _pipelines, _scalers

pytestmark = pytest.mark.filterwarnings(
    "ignore:Skipping features without any", "ignore:Found unknown categories"
)
NUMBERS = ["small", "price", "id", "time", "single"]
LEVELS = [0.1, 0.9]


def table(rng, n, new=False):
    """New rows have unknown categories too."""
    colours = ["red", "green", "blue", "a b_c", np.nan, *["pink"] * new]
    return pd.DataFrame(
        {
            "note": "unread",
            "small": rng.integers(12, size=n),
            "price": rng.integers(1, 40, n) * 0.1 + 19.99,
            "id": 20_000_001 + rng.integers(5 + new, size=n),
            "time": 1.7e9 + rng.integers(60, size=n),
            "single": np.float32(rng.integers(20, size=n) / 10),
            "holes": rng.choice([0.1, 2, 3, np.nan], n),
            "empty": np.nan,
            "flag": rng.random(n) < 0.5,
            "colour": rng.choice(np.array(colours, object), n),
            "size": pd.Series(rng.choice(np.array(["S", "M", "L", None], object), n), dtype=object),
            "key": 2**60 + rng.integers(4 + new, size=n),
        }
    )


def fitted(rng, X, *steps):
    forest = BMMRandomForest(8, random_state=0, alpha=1)
    return make_pipeline(*steps, forest).fit(X, rng.normal(size=X.shape[0]))


def served(graph, X):
    onnx.checker.check_model(graph, full_check=True)
    feed = {}
    for own in graph.graph.input:
        dtype = onnx.helper.tensor_dtype_to_np_dtype(own.type.tensor_type.elem_type)
        cells = np.asarray(X if own.name == "X" else X[own.name]).reshape(len(X), -1)
        cells = (
            np.where(cells.astype(str) == "<NA>", np.nan, cells) if cells.dtype == "O" else cells
        )
        feed[own.name] = cells.astype(str).astype(object) if dtype == "O" else cells.astype(dtype)
    return InferenceSession(graph.SerializeToString()).run(None, feed)


def assert_exact(graph, pipeline, X):
    assert_allclose(served(graph, X)[0], pipeline.predict(X), rtol=1e-9, atol=1e-9)


def types_of(graph):
    return {own.name: own.type for own in InferenceSession(graph.SerializeToString()).get_inputs()}


def random_parts(rng, frame):
    def pick(*options):
        return options[rng.integers(len(options))]

    def chosen(*names):
        names = rng.permutation(names)[: rng.integers(1, len(names) + 1)].tolist()
        places = frame.columns.get_indexer(names)
        return pick(names, places.tolist(), places - frame.shape[1], frame.columns.isin(names))

    def scaler():
        return pick(
            pre.StandardScaler(with_mean=pick(True, False), with_std=pick(True, False)),
            pre.MinMaxScaler((-1, 3), clip=pick(True, False)),
            pre.RobustScaler(with_centering=pick(True, False), with_scaling=pick(True, False)),
            pre.MaxAbsScaler(),
        )

    def encoder():
        rare = pick({}, {"max_categories": 3}, {"min_frequency": 0.2})
        unknown = {"handle_unknown": pick("ignore", "infrequent_if_exist")}
        codes = {"unknown_value": pick(-1, np.nan), "encoded_missing_value": pick(-2, np.nan)}
        return pick(
            pre.OneHotEncoder(drop=pick(None, "first", "if_binary"), **unknown, **rare),
            pre.OrdinalEncoder(handle_unknown="use_encoded_value", **codes, **rare),
            pre.TargetEncoder(),
        )

    imputer = SimpleImputer(strategy=pick("mean", "median"), add_indicator=pick(True, False))
    for_text = SimpleImputer(strategy="constant", add_indicator=pick(True, False))
    nested = make_column_transformer((scaler(), [1]), remainder="passthrough")
    return [
        (scaler(), chosen(*NUMBERS)),
        (scaler(), pick(["single"], slice("small", "id"), slice(2, 6), ["holes"])),
        (encoder(), chosen("colour", "size", "flag", "holes", "id", "key", "single")),
        (encoder(), chosen("colour", "size")),
        (make_pipeline(imputer, scaler()), ["empty", "holes", *pick([], ["small"], ["single"])]),
        (make_pipeline(for_text, encoder()), ["colour"]),
        (make_pipeline(nested, scaler()), ["single", "price"]),
        (make_union(scaler(), pre.Binarizer(threshold=pick(0, 0.3))), chosen("small", "single")),
        ("passthrough", make_column_selector(pattern="flag|time|none")),
        (pick("drop", scaler()), []),
    ]


@pytest.mark.parametrize("seed", range(30))
def test_random_scalers_and_encoders_are_exact(seed):
    rng = np.random.default_rng(seed)
    X, new = table(rng, 80), table(rng, 200, new=True)
    parts = random_parts(rng, X)
    parts = [(f"part{i}", *parts[i]) for i in rng.permutation(len(parts))[: rng.integers(2, 6)]]
    weights = {parts[0][0]: 0.3} if seed % 5 == 0 else None
    columns = ColumnTransformer(parts, sparse_threshold=0, transformer_weights=weights)
    pipeline = fitted(
        rng, X, columns, *[[], [pre.StandardScaler()], [VarianceThreshold()]][seed % 3]
    )
    assert_exact(to_onnx(pipeline, X[:3]), pipeline, new)


needs_skl2onnx = pytest.mark.skipif(
    parse(sklearn.__version__) >= parse("1.10"), reason="skl2onnx 1.20 ends at scikit-learn 1.9"
)


@needs_skl2onnx
@pytest.mark.parametrize(
    ("step", "dtype"),
    [
        (PCA(2), np.float64),
        (pre.PolynomialFeatures(), np.float32),
        (pre.Normalizer(), np.float64),
        (pre.QuantileTransformer(n_quantiles=9), np.float64),
    ],
)
def test_other_steps_that_export(rng, step, dtype):
    X = (rng.integers(30, size=(300, 4)) / 10).astype(dtype)
    pipeline = fitted(rng, X[:100], make_column_transformer((step, [3, 0, 1])))
    assert_exact(to_onnx(pipeline, X[:100]), pipeline, X)


@needs_skl2onnx
@pytest.mark.parametrize(
    ("step", "why"),
    [
        (pre.PolynomialFeatures(), "on X, its graph gives other numbers"),
        (pre.KBinsDiscretizer(4, strategy="uniform"), "skl2onnx fails on it"),
        (pre.PowerTransformer(), "graph for it gives other numbers"),
        (pre.SplineTransformer(), "skl2onnx fails on it"),
        (pre.FunctionTransformer(np.sin), "skl2onnx fails on it"),
        (KNNImputer(), "operators outside the standard"),
    ],
)
def test_other_steps_that_are_refused(rng, step, why):
    X = rng.integers(30, size=(100, 4)) / 10
    pipeline = fitted(rng, X, make_column_transformer((step, [3, 0, 1])))
    with pytest.raises(ValueError, match=f"{why}.*Export the last step alone") as caught:
        to_onnx(pipeline, X)
    assert type(step).__name__ in str(caught.value)


def test_only_other_steps_need_skl2onnx(rng, X, monkeypatch):
    monkeypatch.setitem(sys.modules, "skl2onnx", None)
    for pipeline in (fitted(rng, X, "passthrough"), fitted(rng, X, pre.StandardScaler())):
        assert_exact(to_onnx(pipeline, X), pipeline, X)
    with pytest.raises(ImportError, match=r"export pipeline\[-1\]"):
        to_onnx(fitted(rng, X, PCA(2)), X)


def test_the_check_names_the_step_that_is_wrong(rng, X, monkeypatch):
    columns = make_column_transformer(("passthrough", [0]), (pre.RobustScaler(), [1, 2]))
    pipeline = fitted(rng, X, SimpleImputer(), columns, VarianceThreshold())
    monkeypatch.setattr(_scalers, "_operations", lambda step: [(np.subtract, step.center_)])
    with pytest.raises(ValueError, match=r"ColumnTransformer.*RobustScaler.*last step alone"):
        to_onnx(pipeline, X)


def test_the_types_of_the_inputs(rng):
    X = table(rng, 60)
    scale = pre.StandardScaler(), NUMBERS
    pipeline = fitted(rng, X, make_column_transformer(scale, (pre.OneHotEncoder(), ["colour"])))
    kinds = "int64", "double", "int64", "double", "float", "string"
    expected = {
        name: f"tensor({kind})" for name, kind in zip([*NUMBERS, "colour"], kinds, strict=True)
    }
    assert types_of(to_onnx(pipeline, X)) == expected
    with pytest.raises(ValueError, match=r"StandardScaler: .*pass sample rows"):
        to_onnx(pipeline)
    pipeline = fitted(rng, X[NUMBERS], make_column_transformer(scale))
    assert types_of(to_onnx(pipeline, X[NUMBERS])) == {"X": "tensor(double)"}


def test_without_a_sample_what_float32_holds_is_exact(rng):
    X, new = table(rng, 80), table(rng, 200, new=True)
    columns = make_column_transformer(
        (SimpleImputer(), [7, 1]),
        (pre.OneHotEncoder(handle_unknown="ignore"), X.columns.isin(["colour", "flag", "size"])),
    )
    pipeline = fitted(rng, X, columns)
    assert_exact(to_onnx(pipeline), pipeline, new)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_bare_encoder_on_text_and_its_error(rng, container):
    X = container({"x0": list("xyz" * 9), "x1": list("uuv" * 9)})
    pipeline = fitted(rng, X, pre.OrdinalEncoder())
    for graph in (to_onnx(pipeline, X), to_onnx(pipeline)):
        assert_exact(graph, pipeline, X)
    with pytest.raises(Exception, match="out of data bounds"):
        served(graph, container({"x0": ["x"], "x1": ["unknown"]}))


def test_sparse_rows_frames_between_steps_and_every_output(rng, X, y):
    rows = sparse.csr_array(np.floor(3 * X))
    pipeline = fitted(rng, rows, pre.MaxAbsScaler())
    assert_exact(to_onnx(pipeline, rows), pipeline, rows.toarray())
    X = pd.DataFrame(X, columns=list("abcde"))
    by_name = make_column_transformer((pre.MinMaxScaler(), ["d", "a"]), remainder="passthrough")
    steps = make_pipeline(pre.StandardScaler(), by_name).set_output(transform="pandas")
    forest = BMMRandomForest(20, alpha="auto", trend="auto", random_state=0)
    pipeline = make_pipeline(steps, BMMInlierRegressor(forest, random_state=0)).fit(X, y)
    quantiles = served(to_onnx(pipeline, X, quantiles=LEVELS), X)[1]
    assert_allclose(quantiles, pipeline.predict(X, quantiles=LEVELS))
    pipeline = make_pipeline(steps, BMMRandomForestClassifier(9)).fit(X, y > 14)
    assert_allclose(served(to_onnx(pipeline, X), X)[1], pipeline.predict_proba(X))


def test_what_is_refused(rng, X, y):
    frame = table(rng, 40).assign(day=pd.Timestamp("2020-01-01"), prediction="a")
    frame["twice"] = np.array(["nan", np.nan] * 20, object)
    frame["only"] = ["nan", "cat"] * 20
    for name, with_sample, message in [
        ("id", False, "OneHotEncoder: the input's type rounds its categories; pass X"),
        ("day", False, "OneHotEncoder: its categories must be numbers or text"),
        ("twice", True, "spelled as a missing value"),
        ("only", True, "OneHotEncoder: its category 'nan' is spelled as a missing value"),
        ("prediction", False, "no column named 'prediction'"),
    ]:
        pipeline = fitted(rng, frame, make_column_transformer((pre.OneHotEncoder(), [name])))
        with pytest.raises(ValueError, match=message):
            to_onnx(pipeline, frame if with_sample else None)
    with pytest.raises(ValueError, match="X has 2 features"):
        to_onnx(fitted(rng, X), X[:, :2])
    with pytest.raises(ValueError, match="must be a BMM estimator"):
        to_onnx(make_pipeline(pre.StandardScaler(), Ridge()).fit(X, y), X)


@pytest.mark.parametrize("dtype", ["string", object])
@pytest.mark.parametrize("strategy", ["constant", "most_frequent"])
def test_an_imputer_of_pandas_na_takes_the_text_nan(rng, dtype, strategy):
    X = pd.DataFrame({"kind": pd.Series(["a", "b", "b", pd.NA, "c", None] * 9, dtype=dtype)})
    imputer = SimpleImputer(missing_values=pd.NA, strategy=strategy)
    pipeline = fitted(rng, X, imputer, pre.OneHotEncoder(handle_unknown="ignore"))
    for graph in (to_onnx(pipeline, X[:3]), to_onnx(pipeline)):
        assert_exact(graph, pipeline, X)


def test_numbers_and_flags_beside_text_stay_numbers_through_a_text_imputer(rng):
    X, new = (
        table(rng, 80, is_new)[["colour", "small", "flag", "key"]] for is_new in (False, True)
    )
    steps = (
        SimpleImputer(strategy="constant", fill_value="?"),
        pre.OneHotEncoder(handle_unknown="ignore"),
    )
    pipeline = fitted(rng, X, *steps)
    graph = to_onnx(pipeline, X)
    kinds = ["string", "int64", "bool", "int64"]
    assert list(types_of(graph).values()) == [f"tensor({kind})" for kind in kinds]
    assert_exact(graph, pipeline, new)
    X = X.drop(columns="key").astype({"small": float})
    pipeline = fitted(rng, X, *steps)
    assert_exact(to_onnx(pipeline), pipeline, X.assign(small=X["small"].where(X["flag"])))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [-999.9, np.float64(-999.9), np.float32(-999.9)])
def test_a_code_is_imputed_where_scikit_learn_imputes_it(rng, X, dtype, code):
    X[10::3, 0] = -999.9
    X = X.astype(dtype)
    pipeline = fitted(rng, X, SimpleImputer(missing_values=code))
    assert_exact(to_onnx(pipeline, X[:10]), pipeline, X)


@pytest.mark.parametrize("step", [SimpleImputer(), pre.OneHotEncoder()])
def test_a_nullable_column_can_carry_a_missing_value(rng, step):
    X = pd.DataFrame(
        {
            "n": pd.array([1, 2, 5, None] * 9, "Int64"),
            "b": pd.array([True, False, False] * 11 + [None] * 3),
        }
    )
    pipeline = fitted(rng, X, step)
    graph = to_onnx(pipeline, X[:3])
    assert types_of(graph) == {"X": "tensor(double)"}
    assert_exact(graph, pipeline, X)


def test_a_real_none_is_refused_only_where_a_missing_value_is_spelled_so(rng):
    X = pd.DataFrame({"veneer": pd.Series(["None", "brick", np.nan] * 9, dtype=object)})
    pipeline = fitted(rng, X, SimpleImputer(strategy="constant"), pre.OneHotEncoder())
    assert_exact(to_onnx(pipeline, X), pipeline, X)
    pipeline.set_params(simpleimputer__missing_values=pd.NA).fit(X, np.arange(27))
    with pytest.raises(ValueError, match="OneHotEncoder: its category 'None' is spelled as"):
        to_onnx(pipeline, X[1:3])


@pytest.mark.parametrize("base", [BMMRandomForest, BMMRandomForestClassifier, BMMInlierRegressor])
def test_a_subclass_with_its_own_predict_is_refused(X, y, base):
    class Shifted(base):
        def predict(self, X):
            return super().predict(X) + 1

    class Renamed(base):
        pass

    target, first = (y > 14) * 1, BMMRandomForest(5, alpha=1) if base is BMMInlierRegressor else 5
    with pytest.raises(ValueError, match="Shifted: it has a predict of its own"):
        to_onnx(make_pipeline(Shifted(first).fit(X, target)))
    assert to_onnx(Renamed(first).fit(X, target), X).graph.output


@pytest.mark.parametrize("with_text", [False, True])
def test_a_scaler_on_polars_float32(rng, X, with_text, needs_columns_by_name):
    frame = pl.DataFrame(np.float32(np.round(X, 1)), schema=list("abcde"))
    step = pre.StandardScaler()
    if with_text:
        needs_columns_by_name(pl.DataFrame)
        frame = frame.with_columns(kind=pl.Series(list("xy" * 60)))
        step = make_column_transformer((step, ["a", "b"]), (pre.OrdinalEncoder(), ["kind"]))
    pipeline = fitted(rng, frame, step)
    assert_exact(to_onnx(pipeline, frame[:50]), pipeline, frame)


@pytest.mark.parametrize("first", ["drop", "passthrough"])
def test_a_union_that_starts_with_no_transformer(rng, X, first):
    frame = pd.DataFrame(X, columns=list("abcde"))
    pipeline = fitted(rng, frame, FeatureUnion([("a", first), ("b", pre.StandardScaler())]))
    assert_exact(to_onnx(pipeline, frame), pipeline, frame)


def test_each_step_is_converted_once_and_any_failure_names_it(rng, X, monkeypatch):
    pipeline, calls = fitted(rng, X, pre.StandardScaler()), []
    monkeypatch.setattr(_pipelines, "scaled", lambda *a: calls.append(1) or _scalers.scaled(*a))
    to_onnx(pipeline, X)
    assert len(calls) == 1
    monkeypatch.setattr(_pipelines, "scaled", lambda *_: list(zip("a", "", strict=True)))
    with pytest.raises(ValueError, match="cannot convert the step StandardScaler: zip"):
        to_onnx(pipeline, X)


def test_a_column_without_a_name_is_refused(rng):
    X = pd.DataFrame({"": rng.choice(list("abc"), 50)})
    with pytest.raises(ValueError, match="no column named ''"):
        to_onnx(
            make_pipeline(pre.OneHotEncoder(), BMMRandomForest(2, alpha=1)).fit(X, rng.random(50)),
            X,
        )


@pytest.mark.parametrize("others", [{}, {"x": 1}, {"x": 0.5}])
def test_unsigned_integers_beyond_the_signed_ones(rng, others):
    small = rng.integers(0, 4, 50).astype(np.uint64)
    ids = pd.DataFrame({"u": small + np.uint64(2**63), **others})
    amounts = pd.DataFrame({"u": small * np.uint64(2**62), **others})
    for X, step in ((ids, pre.OrdinalEncoder()), (amounts, "passthrough")):
        steps = ColumnTransformer([("u", step, ["u"])], remainder="passthrough")
        model = make_pipeline(steps, BMMRandomForest(3, bootstrap=False, alpha=1)).fit(X, small)
        graph = to_onnx(model, X)
        feed = {name: X[[name]].to_numpy() for name in X} if others else {"X": X.to_numpy()}
        (served,) = InferenceSession(graph.SerializeToString()).run(None, feed)
        assert_allclose(served, small, atol=1e-12)


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["3", "1", "unused", "2"])])
@pytest.mark.parametrize(
    "encoder", [pre.OneHotEncoder(), pre.OrdinalEncoder(encoded_missing_value=-1)]
)
@pytest.mark.parametrize("others", [{}, {"x": np.arange(60.0)}])
def test_categories_of_polars_are_sent_as_text(dtype, encoder, others):
    X = pl.DataFrame({"a": pl.Series(["2", None, "3", "1"] * 15, dtype=dtype), **others})
    model = make_pipeline(clone(encoder), BMMRandomForest(3, alpha=1)).fit(X, np.arange(60) % 4)
    graph = to_onnx(model, X)
    feed = {"a": np.array([["2"], ["None"], ["3"], ["1"]])} | {
        n: v[:4, None] for n, v in others.items()
    }
    names = [given.name for given in graph.graph.input]  # some versions miss those of polars
    feed = dict(zip(names, feed.values(), strict=True))
    assert_allclose(
        InferenceSession(graph.SerializeToString()).run(None, feed)[0], model.predict(X)[:4]
    )
