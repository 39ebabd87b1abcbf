"""How the class probabilities of several parts become one."""

from typing import Any, NamedTuple

import numpy as np

from .._utils import Floats


def softmax(logits: Any) -> Any:
    """Do so along the classes of (rows, classes, 1), in an array or in the tensor of a graph."""
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


class Mixture(NamedTuple):
    """The softmax of ``intercepts`` plus a weighted sum of the parts' log(p + ``floors``).

    ``weights`` has one entry for each part, and the others one for each class.
    """

    weights: Floats
    intercepts: Floats
    floors: Floats

    def of(self, parts: list) -> Any:
        """Each part, and the result, is (rows, classes, 1) in an array or a tensor."""
        logits = self.intercepts[:, None]
        for weight, part in zip(self.weights.tolist(), parts, strict=True):
            logits = logits + weight * np.log(part + self.floors[:, None])
        return softmax(logits)


def corrected(probabilities: Any, errors: Any, n_classes: int) -> Any:
    """Add predicted errors, and stay within 0 and 1. Of two classes, only the second has any."""
    errors = errors * np.array([[-1.0], [1.0]]) if n_classes == 2 else errors
    return np.minimum(np.maximum(probabilities + errors, 0.0), 1.0)
