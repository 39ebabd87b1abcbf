"""The one test for a code written in nines, which targets and features share."""

import numpy as np
import pytest

from sklearn_bmm import BMMRandomForest
from sklearn_bmm._utils import are_nines


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_is_written_like_a_code(dtype):
    codes = np.array([97, 98, 99, 999, 9998, 99.9, 999.99, 99999.99, 9_999_999], dtype)
    assert are_nines(np.r_[codes, -codes]).all()
    assert not are_nines(np.array([0, 9, 9.9, 96, 100, 989, 99.5, 1e38, np.nan], dtype)).any()


def test_a_trend_reads_every_code_of_a_survey_alike():
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    forest = BMMRandomForest(20, trend=True, random_state=0, alpha=1).fit(X, X @ [5, 1])
    unknown, refused, beyond = forest.predict([[9999, 0.5], [9998, 0.5], [9000, 0.5]])
    assert unknown == refused != beyond
