"""Held-out member predictions, and what is chosen or calibrated on them."""

from ._alpha_path import check_loss, choose_alpha
from ._out_of_bag import OutOfBag, check_has_out_of_bag_rows, score_out_of_bag

__all__ = [
    "OutOfBag",
    "check_has_out_of_bag_rows",
    "check_loss",
    "choose_alpha",
    "score_out_of_bag",
]
