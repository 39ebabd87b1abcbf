"""Ask a fitted step what it does, which holds for any of its options and versions."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse


def plain_copy(step: Any) -> Any:
    """Give a copy that takes and gives arrays, and calls its inputs x0, x1 and so on."""
    step = deepcopy(step)
    vars(step).pop("feature_names_in_", None)
    if hasattr(step, "feature_name_combiner"):
        step.feature_name_combiner = "concat"
    return step.set_output(transform="default") if hasattr(step, "set_output") else step


def transformed(step: Any, rows: Any, dense: bool = True) -> Any:
    """What it warns of, such as an unknown category, is of our making."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = step.transform(deepcopy(rows))
    return found.toarray() if dense and issparse(found) else found


def input_of_each_output(step: Any) -> NDArray:
    """Take a ``plain_copy``, whose outputs have names such as x3_red or missingindicator_x3."""
    names = (name.removeprefix("missingindicator_") for name in step.get_feature_names_out())
    return np.array([int(name[1:].partition("_")[0]) for name in names], dtype=int)
