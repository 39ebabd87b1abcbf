"""The corrected t-test of Nadeau and Bengio (2003) on models' scores, and its table and plot."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

from .._utils import Floats, new_axes, warn
from ..aggregation import Aggregator


class FoldScores(NamedTuple):
    names: list
    scores: Floats  # (n_models, n_folds)
    fit_times: Floats  # (n_models,)
    sizes: NDArray  # (n_folds, 2): the rows to train on, and to test


class Comparison(dict):
    """The result of :func:`bmm_compare`: a dict of arrays that prints as a table."""

    confidence_level: float

    def __repr__(self) -> str:
        interval = f"{100 * self.confidence_level:g}% interval"
        rows = [["model", "mean", "BMM", "difference", interval, "fit (s)", "verdict"]]
        for place, name in enumerate(self["name"]):
            own = {key: values[place] for key, values in self.items()}
            cells = [f"{own[key]:.4g}" for key in ("mean_score", "bmm_score", "difference")]
            cells += [f"{own['low']:.3g} to {own['high']:.3g}", f"{own['fit_time']:.2g}"]
            verdict = "clearly worse" if own["is_worse"] else "not clearly worse"
            if np.isnan(own["mean_score"]):
                cells, verdict = [""] * len(cells), "failed"
            elif place == 0:
                cells[2:4], verdict = ["", ""], "best"
            rows.append([str(name), *cells, verdict])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]
            for row in rows
        )
        return "\n".join("  ".join(line) for line in lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw each model's difference from the best, with its interval.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.

        Returns
        -------
        matplotlib Axes
            The axes.
        """
        ax = new_axes("plot") if ax is None else ax
        places = np.arange(len(self["name"]))
        for label, colour, chosen in (
            ("not clearly worse", "C0", ~self["is_worse"]),
            ("clearly worse", "C3", self["is_worse"]),
        ):
            if chosen.any():
                centres, reach = (
                    self["difference"][chosen],
                    (self["high"] - self["low"])[chosen] / 2,
                )
                ax.errorbar(centres, places[chosen], xerr=reach, fmt="o", color=colour, label=label)
        ax.axvline(0, color="gray", linestyle=":")
        pairs = zip(self["name"], np.isnan(self["mean_score"]), strict=True)
        ax.set_yticks(places, [f"{name}{' (failed)' * int(failed)}" for name, failed in pairs])
        ax.set_ylim(len(places) - 0.5, -0.5)
        ax.set_xlabel(
            f"Mean score less the best, with its {100 * self.confidence_level:g}% interval"
        )
        ax.legend()
        return ax


def compared(found: FoldScores, level: float, aggregator: Aggregator) -> Comparison:
    scores, sizes = _usable_folds(found)
    has_failed = ~np.isfinite(scores).all(axis=1)
    if has_failed.all():
        raise ValueError(
            f"At least one model must have a finite score on every fold; none of {found.names} has."
        )
    if has_failed.any():
        names = [name for name, failed in zip(found.names, has_failed, strict=True) if failed]
        warn(f"{names} failed on some folds, or scored no finite number, and are not compared.")
    scores = np.where(has_failed[:, None], np.nan, scores)
    n_folds = len(sizes)
    shares = sizes[:, 1] / sizes[:, 1].sum()
    means = (scores * shares).sum(axis=1)  # row by row, so that equal models round alike
    order = np.argsort(-means, kind="stable")

    differences = means - means[order[0]]
    deviations = scores - scores[order[0]] - differences[:, None]
    variances = np.square(deviations) @ shares * n_folds / (n_folds - 1)  # of an average fold
    n_models = int(np.sum(~has_failed))
    test_over_train = sizes[:, 1].sum() / sizes[:, 0].sum()
    # With repeated folds the correction falls a little short, which the far tail of many pairs
    # magnifies. So there, no more folds count than it takes to test every row once.
    n_counted = n_folds if n_models <= 2 else min(n_folds, 1 + 1 / test_over_train)
    errors = np.sqrt(variances * (1 / n_counted + test_over_train))
    n_pairs = max(n_models * (n_models - 1) // 2, 1)
    reach = errors * student.isf((1 - level) / 2 / n_pairs, n_folds - 1)

    names_as_given = np.empty(len(means), dtype=object)
    for place, name in enumerate(found.names):  # one by one, as a name may be a tuple
        names_as_given[place] = name
    columns = {
        "name": names_as_given,
        "mean_score": means,
        "bmm_score": aggregator(scores),
        "difference": differences,
        "low": differences - reach,
        "high": differences + reach,
        "is_worse": differences + reach < 0,
        "fit_time": np.asarray(found.fit_times),
    }
    result = Comparison({key: values[order] for key, values in columns.items()})
    result.confidence_level = level
    return result


def _usable_folds(found: FoldScores) -> tuple[Floats, NDArray]:
    """Leave out a fold that no model can score, as one without a positive has no AUC."""
    is_usable = np.isfinite(found.scores).any(axis=0)
    if is_usable.sum() < 2:
        raise ValueError(
            f"At least 2 folds must have a finite score for some model; got {is_usable.sum()}. The "
            "warnings say why the fits or the scoring failed."
        )
    if not is_usable.all():
        warn(f"{np.sum(~is_usable)} of {len(is_usable)} folds have no score, and are left out.")
    return found.scores[:, is_usable].astype(np.float64), found.sizes[is_usable]
