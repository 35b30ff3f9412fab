"""How often the hidden labels bear the probabilities out."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skmbo._estimator.seam import fitted_classifier
from skmbo._input.parameters import check_count
from skmbo.model_selection._cross_validation import HeldOut
from skmbo.model_selection._importance import Importance
from skmbo.plotting._style import COLORS, PLAIN_TEXT, get_axes, jeffreys_intervals


class ReliabilityDisplay:
    """The probabilities that a model gives, against how often they come true, with 95% intervals.

    A model whose probabilities can be believed lies on the diagonal. Below it, it is too bold.

    Parameters
    ----------
    probabilities : array-like of shape (n_samples,)
        The probability of an event at each row.
    outcomes : array-like of shape (n_samples,)
        Whether the event came true there.
    n_bins : int, default=5
        The number of equal ranges into which the probabilities are sorted.
    name : object, default=None
        The class whose probabilities these are. None stands for each row's predicted class.
    weights : array-like of shape (n_samples,), default=None
        How much each row counts. `from_estimator` lets the labelled rows stand for the others.

    Attributes
    ----------
    predicted_, observed_, counts_ : ndarray
        For each range that holds rows: their mean probability, the share that came true, and their
        number.
    ax_, figure_ : matplotlib Axes and Figure
        Where it is drawn.
    line_ : Line2D
        The points.
    intervals_ : LineCollection
        The Jeffreys intervals.

    Examples
    --------
    >>> from skmbo.plotting import ReliabilityDisplay
    >>> display = ReliabilityDisplay([0.1, 0.1, 0.9, 0.9], [False, False, True, False]).plot()
    >>> display.observed_.tolist()
    [0.0, 0.5]
    """

    def __init__(
        self,
        probabilities: ArrayLike,
        outcomes: ArrayLike,
        *,
        n_bins: int = 5,
        name: Any = None,
        weights: ArrayLike | None = None,
    ) -> None:
        check_count("n_bins", n_bins)
        self.probabilities = np.asarray(probabilities, float)
        self.outcomes = np.asarray(outcomes, bool)
        self.n_bins = n_bins
        self.name = name
        self.weights = (
            np.ones(len(self.outcomes)) if weights is None else np.asarray(weights, float)
        )

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        pos_label: Any = None,
        n_bins: int = 5,
        n_splits: int = 5,
        groups: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the probabilities of a fitted model's labelled rows, with their labels hidden.

        Parameters
        ----------
        estimator : classifier
            A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
        pos_label : object, default=None
            The class whose probability is drawn. None draws that of each row's predicted class.
        n_bins : int, default=5
            The number of equal ranges into which the probabilities are sorted.
        n_splits : int, default=5
            As in `skmbo.model_selection.held_out_proba`.
        groups : array-like of shape (n_samples,), default=None
            Likewise.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ReliabilityDisplay
            The drawn display.
        """
        names = fitted_classifier(estimator).classes_.tolist()
        if pos_label is not None and pos_label not in names:
            raise ValueError(f"pos_label must be one of the classes {names}, but is {pos_label!r}.")
        held = HeldOut.predict(estimator, n_splits, groups)
        held.require_tested()
        probabilities, codes = held.probabilities[held.is_tested], held.codes[held.is_tested]
        events = held.winners[held.is_tested] if pos_label is None else names.index(pos_label)
        chances = probabilities[np.arange(len(codes)), events]
        weights = Importance.of(held).mean[held.is_tested]
        display = cls(chances, codes == events, n_bins=n_bins, name=pos_label, weights=weights)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        bins = np.minimum(self.probabilities * self.n_bins, self.n_bins - 1).astype(int)
        _, bins, self.counts_ = np.unique(bins, return_inverse=True, return_counts=True)
        shares = self.weights / np.bincount(bins, self.weights)[bins]
        self.predicted_ = np.bincount(bins, shares * self.probabilities)
        self.observed_ = np.bincount(bins, shares * self.outcomes).clip(max=1)
        sizes = 1 / np.bincount(bins, shares**2)

        ax = get_axes(ax)
        ax.plot([0, 1], [0, 1], "--", color=COLORS[6], linewidth=1, label="Calibrated")
        low, high = jeffreys_intervals(sizes * self.observed_, sizes)
        self.intervals_ = ax.vlines(
            self.predicted_,
            np.minimum(low, self.observed_),
            np.maximum(high, self.observed_),
            color=COLORS[0],
        )
        title = "Hidden labels: their number, and 95% interval"
        (self.line_,) = ax.plot(self.predicted_, self.observed_, "o", color=COLORS[0], label=title)
        for *place, count in zip(self.predicted_, self.observed_, self.counts_, strict=True):
            ax.annotate(f"{count:,}", place, xytext=(6, -3), textcoords="offset points")
        event = "the predicted class" if self.name is None else str(self.name)
        ax.set_xlabel(f"Probability of {event}", **PLAIN_TEXT)
        ax.set(ylabel="Share that came true", xlim=(-0.03, 1.07), ylim=(-0.03, 1.03))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self
