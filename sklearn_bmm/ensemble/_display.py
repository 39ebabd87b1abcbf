"""The plot of the out-of-bag loss against alpha."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted


class AlphaPathDisplay:
    """Plot the out-of-bag loss from the median to the mean, and the alpha that was chosen.

    Build it with :meth:`from_estimator`. It needs matplotlib, the ``plot`` extra.

    Parameters
    ----------
    alphas : array-like of shape (n_candidates,)
        The candidates in increasing order. They are drawn evenly spaced, as 0 and infinity have
        no place on a logarithmic axis.
    losses : array-like of shape (n_candidates,)
        Their out-of-bag losses.
    standard_errors : array-like of shape (n_candidates,)
        The standard error of the difference between each loss and the mean's.
    chosen_alpha : float
        The candidate to mark.
    loss_name : str, default="loss"
        Labels the vertical axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    line_ : matplotlib Line2D
        The losses.
    fill_between_ : matplotlib Artist
        The band of one standard error.
    choice_ : matplotlib Line2D
        The marker on the chosen alpha.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_bmm import AlphaPathDisplay, BMMRandomForest
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = BMMRandomForest(30, alpha="oob", random_state=0).fit(X, y)
    >>> AlphaPathDisplay.from_estimator(forest).ax_.get_ylabel()
    'Out-of-bag squared error'
    """

    def __init__(
        self,
        *,
        alphas: ArrayLike,
        losses: ArrayLike,
        standard_errors: ArrayLike,
        chosen_alpha: float,
        loss_name: str = "loss",
    ) -> None:
        self.alphas = np.asarray(alphas)
        self.losses = np.asarray(losses)
        self.standard_errors = np.asarray(standard_errors)
        self.chosen_alpha = chosen_alpha
        self.loss_name = loss_name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, ax: Any = None, **line_kw: Any
    ) -> "AlphaPathDisplay":
        """Plot the path of an estimator that was fitted with ``alpha="oob"``.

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
                f"estimator must be a BMM estimator fitted with alpha='oob'; got {estimator!r}."
            )
        path, loss = estimator.alpha_path_, estimator.oob_loss
        if np.isnan(path["loss"]).all():
            raise ValueError("estimator has no path to plot: it had too few out-of-bag rows.")
        return cls(
            alphas=path["alpha"],
            losses=path["loss"],
            standard_errors=path["standard_error"],
            chosen_alpha=estimator.alpha_,
            loss_name=loss.replace("_", " ") if isinstance(loss, str) else "loss",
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
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "AlphaPathDisplay needs matplotlib: install it, or sklearn-bmm's 'plot' extra."
            ) from error
        if ax is None:
            _, ax = plt.subplots(layout="constrained")
        x, losses = np.arange(len(self.alphas)), self.losses
        (self.line_,) = ax.plot(x, losses, **{"marker": "o", **line_kw})
        self.fill_between_ = ax.fill_between(
            x,
            losses - self.standard_errors,
            losses + self.standard_errors,
            color=self.line_.get_color(),
            alpha=0.2,
            linewidth=0,
            label="± 1 s.e. of the difference",
        )
        ax.axhline(losses[-1], color="gray", linestyle=":", label="the mean's loss")
        chosen = self.alphas == self.chosen_alpha
        (self.choice_,) = ax.plot(
            x[chosen], losses[chosen], "*", color="C3", markersize=16, label="chosen alpha"
        )
        ends = {0: "0\nmedian", np.inf: "∞\nmean"}
        ax.set_xticks(x, [ends.get(alpha, f"{alpha:.3g}") for alpha in self.alphas])
        ax.set(xlabel="alpha", ylabel=f"Out-of-bag {self.loss_name}")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
