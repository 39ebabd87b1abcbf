"""The two second opinions, on losses that are made to disagree."""

import numpy as np

from sklearn_bmm._choice._comparison import PairedComparison

COMPARISON = PairedComparison(np.ones(400), np.arange(400), guard=1)


def test_a_candidate_that_loses_in_the_other_loss_comes_last():
    losses, others = np.outer([[3, 1, 2], [3, 4, 3]], np.ones(400)).reshape(2, 3, 400)
    assert COMPARISON.ranking(losses).tolist() == [1, 2, 0]
    assert COMPARISON.vetoed_ranking(losses, others).tolist() == [2, 0, 1]


def test_hubers_loss_decides_only_where_wild_rows_drown_the_difference():
    def winners(wild):
        y = np.r_[wild, np.zeros(400 - len(wild))]
        errors = (np.array([[1.0], [0.0]]) - y)[..., None]
        squares = errors[..., 0] ** 2
        return COMPARISON.ranking(squares)[0], COMPARISON.robust_ranking(squares, errors)[0]

    assert winners([1000, -1000]) == (0, 1)
    assert winners([1000] * 12) == (0, 0)
