"""The plot of the held-out loss against alpha."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._trees import PLAIN, Pooling
from .._utils import new_axes


class AlphaPathDisplay:
    """Plot the held-out loss from the median to the mean, and the choice that was made.

    Build it with :meth:`from_estimator`. It needs matplotlib, the ``plot`` extra.

    Parameters
    ----------
    alphas : array-like of shape (n_candidates,)
        The candidates in increasing order. They are drawn evenly spaced, as 0 and infinity have
        no place on a logarithmic axis.
    losses : array-like of shape (n_candidates,)
        Their held-out losses, without pooling or with the pooling that was asked for.
    standard_errors : array-like of shape (n_candidates,)
        The standard error of the difference between each loss and the mean's.
    chosen_alpha : float
        The candidate to mark.
    loss_name : str, default="loss"
        Labels the vertical axis.
    pooled_losses, pooled_standard_errors : array-like of shape (n_candidates,), default=None
        The same for the best other pooling, drawn as a second line.
    chose_pooled : bool, default=False
        Whether the mark belongs on the second line.
    labels : pair of str, default=("plain trees", "pooled trees")
        The names of the two lines.
    rows_name : str, default="Out-of-bag"
        Says on the vertical axis which rows were scored.
    rival_losses : array-like of shape (n_candidates,), default=None
        If a trend was tried, the path that lost, drawn dashed.
    chose_trend : bool, default=False
        Whether the other lines are with the trend, and ``rival_losses`` without.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_ : matplotlib Line2D
        The losses.
    pooled_line_ : matplotlib Line2D or None
        The pooled losses.
    fill_between_ : matplotlib Artist
        The band of one standard error.
    choice_ : matplotlib Line2D
        The marker on the chosen alpha.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import AlphaPathDisplay, BMMRandomForest
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = BMMRandomForest(30, random_state=0).fit(X, y)
    >>> AlphaPathDisplay.from_estimator(forest).ax_.get_ylabel()
    'Held-out squared error'
    """

    def __init__(
        self,
        *,
        alphas: ArrayLike,
        losses: ArrayLike,
        standard_errors: ArrayLike,
        chosen_alpha: float,
        loss_name: str = "loss",
        pooled_losses: ArrayLike | None = None,
        pooled_standard_errors: ArrayLike | None = None,
        chose_pooled: bool = False,
        labels: Sequence[str] = ("plain trees", "pooled trees"),
        rows_name: str = "Out-of-bag",
        rival_losses: ArrayLike | None = None,
        chose_trend: bool = False,
    ) -> None:
        self.alphas = np.asarray(alphas)
        self.losses = np.asarray(losses)
        self.standard_errors = np.asarray(standard_errors)
        self.chosen_alpha = chosen_alpha
        self.loss_name = loss_name
        self.pooled_losses = pooled_losses
        self.pooled_standard_errors = pooled_standard_errors
        self.chose_pooled = chose_pooled
        self.labels = labels
        self.rows_name = rows_name
        self.rival_losses = rival_losses
        self.chose_trend = chose_trend

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, ax: Any = None, **line_kw: Any
    ) -> "AlphaPathDisplay":
        """Plot the path of an estimator that was fitted with ``alpha="auto"`` or ``"oob"``.

        Parameters
        ----------
        estimator : estimator
            A fitted BMM estimator, or a Pipeline that ends in one.
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        **line_kw : dict
            Passed to ``ax.plot``.

        Returns
        -------
        AlphaPathDisplay
            The display, already drawn.
        """
        while hasattr(estimator, "steps"):
            estimator = estimator[-1]
        check_is_fitted(estimator)
        if not hasattr(estimator, "alpha_path_"):
            raise ValueError(
                "estimator must be a BMM estimator fitted with alpha='auto' or alpha='oob'; got "
                f"{estimator!r}."
            )
        path = estimator.alpha_path_
        loss = estimator.oob_loss
        if np.isnan(path["loss"]).all():
            raise ValueError("estimator has no path to plot: it had too few held-out rows.")
        lines = {"losses": path["loss"], "standard_errors": path["standard_error"]}
        if hasattr(estimator, "pool_path_"):
            lines |= _pooled_lines(estimator) | {"rows_name": "Held-out"}
        return cls(
            **lines,
            rival_losses=path.get("rival_loss"),
            chose_trend=estimator.trend_ is not None,
            alphas=path["alpha"],
            chosen_alpha=estimator.alpha_,
            loss_name=loss.replace("_", " ").replace("brier", "Brier score")
            if isinstance(loss, str)
            else "loss",
        ).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> "AlphaPathDisplay":
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        **line_kw : dict
            Passed to ``ax.plot``.

        Returns
        -------
        AlphaPathDisplay
            This display.
        """
        ax = new_axes("AlphaPathDisplay") if ax is None else ax
        x = np.arange(len(self.alphas))
        losses = self.losses
        has_pooled = self.pooled_losses is not None
        style = {"marker": "o", "label": self.labels[0] if has_pooled else None} | line_kw
        self.line_, self.fill_between_ = _draw_line(ax, losses, self.standard_errors, style)
        self.fill_between_.set_label("± 1 s.e. of the difference")
        self.pooled_line_ = None
        if has_pooled:
            style |= {"marker": "s", "label": self.labels[1], "color": "C1"}
            style.pop("c", None)
            self.pooled_line_, _ = _draw_line(
                ax, self.pooled_losses, self.pooled_standard_errors, style
            )
        if self.rival_losses is not None:
            label = "best without the trend" if self.chose_trend else "best with a trend, not kept"
            ax.plot(x, self.rival_losses, "--", color="C2", label=label)
        ax.axhline(losses[-1], color="gray", linestyle=":", label="the mean's loss")
        chosen = self.alphas == self.chosen_alpha
        heights = np.asarray(self.pooled_losses if self.chose_pooled else losses)
        (self.choice_,) = ax.plot(
            x[chosen], heights[chosen], "*", color="C3", markersize=16, label="chosen"
        )
        ends = {0: "0\nmedian", np.inf: "∞\nmean"}
        ax.set_xticks(x, [ends.get(alpha, f"{alpha:.3g}") for alpha in self.alphas])
        ax.set(xlabel="alpha", ylabel=f"{self.rows_name} {self.loss_name}")
        ax.legend(title="With the trend" if self.chose_trend else None)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def _draw_line(ax: Any, losses: Any, errors: Any, style: dict[str, Any]) -> tuple[Any, Any]:
    """Draw losses with a band of one standard error, and return both artists."""
    x = np.arange(len(losses))
    errors = 0 if errors is None else errors
    (line,) = ax.plot(x, losses, **style)
    low = np.subtract(losses, errors)
    high = np.add(losses, errors)
    return line, ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _pooled_lines(estimator: Any) -> dict[str, Any]:
    """Give the display's arguments for the default pooling and its best rival, if it had one."""
    path = estimator.pool_path_
    poolings = [
        Pooling(*pair) for pair in zip(path["pool_size"], path["pool_statistic"], strict=True)
    ]
    chosen = poolings.index(Pooling(estimator.pool_size_, estimator.pool_statistic_))
    complete = np.flatnonzero(np.isfinite(path["loss"]).all(axis=1))
    if len(complete) < 2:
        return {}
    rival = chosen or complete[1]  # if the default won, the one that was tried at every alpha
    return {
        "losses": path["loss"][0],
        "standard_errors": path["standard_error"][0],
        "pooled_losses": path["loss"][rival],
        "pooled_standard_errors": path["standard_error"][rival],
        "chose_pooled": chosen > 0,
        "labels": [
            _describe(
                poolings[row],
                estimator.keep_distinct_ and (row == chosen or estimator.keep_distinct),
            )
            for row in (0, rival)
        ],
    }


def _describe(pooling: Pooling, distinct: bool) -> str:
    """Return the legend's label for a pooling."""
    if pooling == PLAIN:
        return "plain trees"
    return f"pooled: {pooling.statistic.replace('_', ' ')} of at least {pooling.size} rows" + (
        ", or distinct" if distinct else ""
    )
