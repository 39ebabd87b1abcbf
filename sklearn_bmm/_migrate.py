"""Bring a model that an earlier release stored up to today's format. No other file knows of those.

Everything here takes and returns plain states, in which a record is the dict that ``_storage.py``
describes. An estimator inside another has been loaded, and so migrated, before the outer one.

======  =========================================================================================
Format  What it added
======  =========================================================================================
2       Pooling, intervals and classifiers
3       The trend, ``keep_distinct`` and the trees' own quantiles
4       The proportional trend, its filling of unknown cells, and ``BMMInlierRegressor``
5       The record of the training set, and ``BMMBoostedForest``
6       ``TableEncoder``, the boosted classifier and compact models
7       Dates and numbers in text, constraints, a rescaled total and the stacks
8       One tree of records for every model
======  =========================================================================================
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._utils import AS_THE_ENSEMBLE, DEFAULT_REQUESTS, FORMAT_VERSION, RECORD, Floats

State: TypeAlias = dict[str, Any]

_SHARE_OF_THE_MEAN = 0.05  # in the class probabilities of formats 2 to 7


def migrated(state: State, kind: str, owner: str) -> State:
    """Take the state of the estimator ``owner``, whose ``kind`` is a key of ``_MIGRATIONS``."""
    # One that is not fitted carries no version, and may only lack parameters.
    version = state.get("format_version_", 2 if "pool_size" in state else 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was stored in format version {version}, and the "
            f"installed sklearn-bmm reads versions up to {FORMAT_VERSION}. Upgrade sklearn-bmm."
        )
    if version == FORMAT_VERSION:
        return state
    state = _MIGRATIONS[kind](dict(state), version)
    return state | {"format_version_": FORMAT_VERSION} if "format_version_" in state else state


def _record(word: str, **fields: Any) -> State:
    return {RECORD: word} | fields


# The drop-in estimators


def _ensemble(state: State, version: int) -> State:
    if version <= 2:
        _update_requests(state, None if version == 1 else AS_THE_ENSEMBLE)
    parameters = dict.fromkeys(["pool_size", "pool_statistic", "keep_distinct", "cv"])
    state = parameters | {"trend": False} | state
    if "ensemble_" not in state:
        return state

    medians = state.pop("_medians", None)
    switched_off: State = {
        "pool_size_": 1,
        "pool_statistic_": "mean",
        "keep_distinct_": False,
        "trend_": None,
        "_tables": {"median": medians} if medians else {},
        "_samples_are_lost": False,
    }
    state = switched_off | state
    if state["trend_"] and version == 3:
        n_outputs = state["n_outputs_"]
        form = np.full(n_outputs, "additive") if n_outputs > 1 else "additive"
        state["trend_"] = {"form": form} | state["trend_"]
    state["_filling"] = _filling(state.get("_filling"))
    state["_calibration"] = _calibration(state.get("_calibration"))
    state["_rescaling"] = _rescaling(state.get("_rescaling"))
    state["_training_record"] = _training_record(state.get("_training_record"))
    if state["_samples_are_lost"]:
        state["_training_record"] = None
    state.pop("_sampling_key", None)
    return state | dict.fromkeys(("_widths", "_watch")) | {"_share_of_mean": _SHARE_OF_THE_MEAN}


def _update_requests(state: dict[str, Any], earlier_default: str | None) -> None:
    """Update the requests in a stored state, where another value meant "as the ensemble does"."""
    for request in state.values():
        if isinstance(request, MetadataRequest):
            request.fit.requests.setdefault("groups", False)
            for name in ("return_std", "quantiles"):
                request.predict.requests.setdefault(name, None)
            for method, default in DEFAULT_REQUESTS.items():
                requests = getattr(request, method).requests
                if requests.get("sample_weight", False) == earlier_default:
                    requests["sample_weight"] = default


def _filling(old: State | None) -> State | None:
    if old is None:
        return None
    if "usual_codes" not in old:  # format 4 took every far value for a sentinel value
        everything = np.empty((2, *old["bounds"].shape))
        everything[:, 0] = -np.inf
        everything[:, 1] = np.inf
        old = old | {"training_codes": everything, "usual_codes": np.empty(0)}
    return _record("filling", **old)


def _rescaling(old: list | None) -> State | None:
    return _record("rescaling", shifts=old[0], factors=old[1], limits=old[2]) if old else None


def _calibration(old: State | None) -> State | None:
    if old is None:
        return None
    n_outputs = len(old["scores"])
    new: State = {
        "std_by_size": [False] * n_outputs,
        "rests_on_copies": False,
        "trees": None,
        "grids": np.zeros((n_outputs, 2)),
        "masses": np.full((n_outputs, 2), np.nan),
        "mass_cuts": np.tile([-np.inf, np.inf], (n_outputs, 1)),
    }
    new |= {name: value for name, value in old.items() if value is not None}
    settings = new.pop("predictor")
    new["calibrated_for"] = [*settings, False] if len(settings) == 3 else settings  # of format 2
    if trees := new["trees"]:
        answers = trees["answers"] and _record("packed quantiles", **trees["answers"])
        new["trees"] = _record("tree quantiles", **trees | {"answers": answers})
    return _record("calibration", **new)


def _training_record(old: State | None) -> State | None:
    if old is None:
        return None
    everything = np.packbits(np.ones(old["y"]["shape"][0], dtype=bool))
    return _record(
        "training record",
        X=_record("sketch", **old["X"]),
        y=_record("sketch", **old["y"]),
        weights=None,
        has_weight=old.get("has_weight", everything),
        has_duplicates=old.get("has_copies"),
        are_rows_dependent=old["has_dependent_rows"],
    )


# The parts of a larger model, full or compact


def _trend(attribute: State, filling: State | None = None) -> State:
    """Take it as ``trend_`` shows it, where one output has no axis."""
    arrays = {name: attribute[name] for name in ("values", "missing", "limits")}
    if attribute["limits"].ndim == 1:
        arrays = {name: array[..., None] for name, array in arrays.items()}
    return _record(
        "trend",
        feature=attribute["feature"],
        knots=attribute["knots"],
        **arrays,
        forms=np.atleast_1d(attribute["form"]).tolist(),
        filling=_filling(filling),
    )


def _lines(trend: State, link: str, by_fold: Sequence = (), fold_of_row: Any = None) -> State:
    by_fold = [trend | lines for lines in by_fold]
    return _record("lines", trend=trend, link=link, by_fold=by_fold, fold_of_row=fold_of_row)


def _sum(first: Any, second: Any, rates: Any, limits: Any, keeps_masses: bool) -> State:
    return _record(
        "sum", first=first, second=second, rates=rates, limits=limits, keeps_masses=keeps_masses
    )


def _log_pool(parts: list, mixture: Sequence) -> State:
    weights, intercepts, floors = mixture
    return _record("log pool", models=parts, weights=weights, intercepts=intercepts, floors=floors)


def _blend(forest: Any, lines: State, correction: Any, mixture: Sequence) -> State:
    parts = [forest, lines]
    if correction is not None:
        parts.append(_record("corrected", model=lines, correction=correction))
    return _log_pool(parts, mixture)


def _calibrated(model: Any, calibration: Any, widths: State) -> State:
    """Its standard deviation went by one side's width, and now goes by both."""
    calibration = calibration | {"std_factors": calibration["std_factors"] / 2}
    if widths[RECORD] == "proportional widths":
        calibration["floors"] = np.zeros_like(calibration["floors"])
    return _record("calibrated", model=model, calibration=calibration, widths=widths)


def _widths(old: State) -> State:
    if old["has_widths"]:
        return _record("own widths")
    return _record("proportional widths" if old["by_size"] else "equal widths")


def _reweighted(model: Any, weights: Floats) -> State:
    return _record("rescaled", model=model, rescaling=_record("class factors", factors=weights))


def _encoded(encoder: Any, model: Any) -> Any:
    return model if encoder is None else _record("encoded", encoder=encoder, model=model)


# The boosted estimators


def _boosted(state: State, version: int) -> State:
    state = {"categorical_features": "from_dtype", "monotonic_cst": None} | state
    if "oob_loss" not in state:  # the classifier of format 6
        state |= {"oob_loss": "brier", "class_weight": None}
    if "forest_" not in state:
        return state

    old = {name: state.pop(name) for name in _OF_A_BOOSTED_MODEL if name in state}
    encoder = state.setdefault("encoder_", None)
    state.setdefault("_empty_columns", [])
    reader = state["forest_"]
    if constrained := old.get("_constrained"):
        reader = constrained["trees"]
        lines = _lines(_trend(constrained["lines"]), constrained["link"])
        model = _record("boosted", lines=lines, trees=reader.model_, factor=constrained["factor"])
        importances = constrained["importances"]
    elif "classes_" in state:
        model, importances = _forests_of_classes(reader, old)
    else:
        model, importances = _forests_of_numbers(reader, state["correction_"], old)

    if by_errors := old.get("_by_errors"):
        model = _calibrated(model, _calibration(by_errors["calibration"]), _widths(by_errors))
    if old.get("_class_weights") is not None:
        model = _reweighted(model, old["_class_weights"])
    state["model_"] = _encoded(encoder, model)
    state["_importances"] = importances
    state["_training_record"] = vars(reader)["_training_record"]

    reader = encoder or reader
    state["n_features_in_"] = reader.n_features_in_
    if old.get("_names") is not None:
        state["feature_names_in_"] = old["_names"]
    elif hasattr(reader, "feature_names_in_"):
        state["feature_names_in_"] = reader.feature_names_in_
    return state


_OF_A_BOOSTED_MODEL = (
    *("_additive", "_by_errors", "_class_weights", "_constrained", "_correction"),
    *("_importances_of_lines", "_keeps_masses", "_limits", "_mixture", "_names"),
    *("_rows_of_correction", "_share_of_correction", "_shares", "_steps"),
)


def _second_forest(estimator: Any, old: State) -> Any:
    rows = old["_rows_of_correction"]
    return estimator.model_.with_forests(lambda forest: replace(forest, trained_on=rows))


def _forests_of_numbers(forest: Any, correction: Any, old: State) -> tuple[Any, Floats]:
    """Return the model and the importances of its features."""
    if correction is None:
        return forest.model_, forest.feature_importances_
    second = _second_forest(correction, old)
    model = _sum(
        forest.model_, second, old["_steps"], old["_limits"], old.get("_keeps_masses", False)
    )
    share = old["_share_of_correction"]
    return model, (
        1 - share
    ) * forest.feature_importances_ + share * correction.feature_importances_


def _forests_of_classes(forest: Any, old: State) -> tuple[Any, Floats]:
    importances = [forest.feature_importances_]
    if (additive := old["_additive"]) is None:
        return forest.model_, importances[0]
    trend = _trend(additive["trend"], additive["filling"])
    lines = _lines(trend, "softmax", additive["by_fold"], additive["fold_of_row"])
    importances.append(old.get("_importances_of_lines"))
    second = None
    if old["_correction"] is not None:
        second = _second_forest(old["_correction"], old)
        importances.append(old["_correction"].feature_importances_)
    model = _blend(forest.model_, lines, second, old["_mixture"])
    shares = old.get("_shares")  # which format 6 lacks
    return model, np.dot(shares, importances) if shares else importances[0]


# The stacks


def _stack(state: State, version: int) -> State:
    if "_stack" not in state:
        return state
    old = state.pop("_stack")
    parts = [_stacked_part(part, old) for part in old["fitted_parts"].values()]
    if len(old["mixture"]) > 1:
        model = _log_pool(parts, old["mixture"])
    else:
        model = _record("weighted mean", models=parts, weights=old["mixture"][0])
    if calibration := _calibration(state.pop("_calibration", None)):
        widths = _record("equal widths")
        if old["sizers"]:
            widths = _record("learned widths", sizers=old["sizers"])
        model = _calibrated(model, calibration, widths)
    return state | {"model_": _encoded(old["encoder"], model)}


def _stacked_part(part: State, stack: State) -> Any:
    kind, models = part["kind"], part["models"]
    if kind == "forest":
        return models[0].model_
    classes = stack["classes"]
    models = [_model_of_a_fold(kind, model, classes) for model in models]
    if part.get("scale") is not None:
        scale = dict(
            zip(("mean", "unit", "lowest", "highest"), part["scale"].tolist(), strict=True)
        )
        models = [_record("in units", model=model, **scale) for model in models]
    aggregator = _record(
        "aggregator",
        alpha=stack["alpha"],
        method="sample",
        weights=stack["draws"],
        share_of_mean=_SHARE_OF_THE_MEAN,
    )
    model = _record("by fold", models=models, aggregator=aggregator, spreads=stack["spreads"])
    if part.get("inputs") is None:
        return model
    inputs = [_record("input", **own) for own in part["inputs"]]
    return _record("standardised", model=model, inputs=inputs)


def _model_of_a_fold(kind: str, old: Any, classes: Any) -> State:
    has_classes = classes is not None
    if kind == "own":
        return _record("user's model", estimator=old, classes=classes)
    if kind == "net":
        return _record("net", layers=old, has_classes=has_classes)
    if kind == "boosting":
        return _record("histogram trees", **old)
    return _record("kernel", **old | {"root": _kernel_node(old["root"])}, has_classes=has_classes)


def _kernel_node(old: State) -> State:
    if "sides" not in old:
        return _record("kernel block", **old)
    return _record("kernel cut", **old | {"sides": list(map(_kernel_node, old["sides"]))})


# The encoder, the inlier regressor and compact models


def _encoder(state: State, version: int) -> State:
    if "_encoding" not in state:
        return state
    old = state["_encoding"]
    pairs = [
        _record("pair", **pair | {"lookup": _record("lookup", **pair["lookup"])})
        for pair in old["pairs"]
    ]
    columns = list(map(_column, old["columns"]))
    encoding = _record("encoding", columns=columns, pairs=pairs, fold_of_row=old["fold_of_row"])
    return state | {"_encoding": encoding}


def _column(old: State) -> State:
    new = dict(old)
    new["is_literal"] = new.pop("as_in_format_6", True)
    new["lookups"] = [_record("lookup", **lookup) for lookup in old["lookups"]]
    new["words"] = old.get("words") and _record("words", **old["words"])
    new["format"] = old.get("format") and _record("format", **old["format"])
    return _record("column", **new)


def _inliers(state: State, version: int) -> State:
    if "estimator_" in state:
        state = {"codes_": np.empty(0)} | state
    return {"codes": "auto"} | state


def _compact(state: State, version: int) -> State:
    """Take what the archive holds."""
    return state | {"model": _compact_part(state["model"])}


def _compact_part(old: Any) -> Any:
    """A part was stored under the name of its class."""
    if not (isinstance(old, dict) and "<class>" in old):
        return old
    own = {name: _compact_part(value) for name, value in old.items() if name != "<class>"}
    match old["<class>"]:
        case "Forest":
            return _compact_forest(own)
        case "Sum":
            keeps_masses = own.get("keeps_masses", False)
            return _sum(own["first"], own["second"], own["steps"], own["limits"], keeps_masses)
        case "Additive":
            return _lines(own["trend"], "softmax")
        case "Blend":
            return _blend(own["forest"], own["additive"], own["correction"], own["mixture"])
        case "Mixture":
            return own["weights"], own["intercepts"], own["floors"]
        case "Boosted":
            lines = _lines(own["trend"], own["link"])
            return _record("boosted", lines=lines, trees=own["trees"], factor=own["factor"])
        case "Calibrated":
            return _calibrated(own["model"], own["calibration"], _widths(own))
        case "Reweighted":
            return _reweighted(own["model"], own["weights"])
        case "Calibration":
            return _calibration(own)
        case "TableEncoder":
            return _encoder(own, 7) | {"format_version_": FORMAT_VERSION}
        case name:  # Encoded, Filling, Rescaling and Trend have kept their fields
            return _record(name.lower(), **own)


def _compact_forest(old: State) -> State:
    size, statistic, keep_distinct = old["pooling"]
    forest = _record(
        "pruned forest",
        trees=[_record("packed trees", **trees) for trees in old["trees"]],
        purposes=old["purposes"],
        traits=_record("traits", **old["traits"]),
        aggregator=_record("aggregator", **old["aggregator"], share_of_mean=_SHARE_OF_THE_MEAN),
        pooling=_record("pooling", size=size, statistic=statistic, keep_distinct=keep_distinct),
        trend=old["trend"],
        calibration=old["calibration"],
    )
    if old.get("rescaling") is None:
        return forest
    return _record("rescaled", model=forest, rescaling=old["rescaling"])


_MIGRATIONS = {
    "ensemble": _ensemble,
    "boosted": _boosted,
    "stack": _stack,
    "encoder": _encoder,
    "inliers": _inliers,
    "compact": _compact,
}
