"""Held-out member predictions, and what is chosen or calibrated on them."""

from ._alpha_path import check_loss, choose_alpha
from ._eligibility import why_no_out_of_bag_rows
from ._out_of_bag import OutOfBag, out_of_bag_scores
from ._training_set import TrainingSet

__all__ = [
    "OutOfBag",
    "TrainingSet",
    "check_loss",
    "choose_alpha",
    "out_of_bag_scores",
    "why_no_out_of_bag_rows",
]
