"""Held-out member predictions, and what is chosen or calibrated on them."""

from ._alpha_path import check_loss, choose_alpha
from ._out_of_bag import OutOfBag, check_has_out_of_bag_rows, out_of_bag_scores
from ._training_set import TrainingSet

__all__ = [
    "OutOfBag",
    "TrainingSet",
    "check_has_out_of_bag_rows",
    "check_loss",
    "choose_alpha",
    "out_of_bag_scores",
]
