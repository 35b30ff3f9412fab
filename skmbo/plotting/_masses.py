"""The class masses beside the labelled fractions and the estimated shares."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skmbo._estimator.seam import fitted_classifier, read_labeled_graph
from skmbo.model_selection import ShareEstimate, estimate_shares
from skmbo.plotting._style import COLORS, PLAIN_TEXT, get_axes, jeffreys_intervals

_GAP = 0.18  # between the middle of a bar and each of its intervals


class ClassMassDisplay:
    """Each class's mass, its fraction of the labels, and its share of the unlabelled rows.

    The last two have 95% intervals. If the labels are a random sample, a mass far outside theirs
    is suspect. Any ranges that `class_prior` gave are drawn as frames around the bars.

    Parameters
    ----------
    classes, masses, label_counts : array-like of shape (n_classes,)
        The classes, their shares of the mass, and their numbers of labels.
    ranges : array-like of shape (n_classes, 2), default=None
        The least and the greatest share that each class was allowed. (0, 1) is not drawn.
    estimate : ShareEstimate, default=None
        What `skmbo.model_selection.estimate_shares` returned.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it is drawn.
    bars_ : BarContainer
        The masses.
    intervals_ : LineCollection
        The Jeffreys intervals of the labelled fractions.
    share_intervals_ : LineCollection or None
        Those of the `estimate`, if there is one.
    ranges_ : BarContainer or None
        The ranges, if there are any.

    Examples
    --------
    >>> from skmbo.plotting import ClassMassDisplay
    >>> display = ClassMassDisplay(["cat", "dog"], [0.3, 0.7], label_counts=[4, 6]).plot()
    >>> [float(bar.get_width()) for bar in display.bars_]
    [0.3, 0.7]
    """

    def __init__(
        self,
        classes: ArrayLike,
        masses: ArrayLike,
        label_counts: ArrayLike,
        ranges: ArrayLike | None = None,
        estimate: ShareEstimate | None = None,
    ) -> None:
        self.classes = np.asarray(classes)
        self.masses = np.asarray(masses)
        self.label_counts = np.asarray(label_counts)
        self.ranges = None if ranges is None else np.asarray(ranges)
        self.estimate = estimate

    @classmethod
    def from_estimator(cls, estimator: Any, *, batch: Any = None, ax: Any = None) -> Self:
        """Draw a fitted model's masses and shares.

        Parameters
        ----------
        estimator : classifier
            A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
        batch : hashable, default=None
            The batch whose shares are drawn. None stands for all unlabelled rows. The masses and
            the labelled fractions are always those of all batches.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ClassMassDisplay
            The drawn display.
        """
        model = fitted_classifier(estimator)
        fitted = read_labeled_graph(model)
        labels, counts = fitted.labels, fitted.labels.counts
        weights = fitted.graph.row_weights
        if weights is not None and counts.any():  # they add no certainty
            totals = labels.totals(weights)
            counts = counts.sum() * (totals / totals.sum())
        is_due = fitted.n_unlabeled or batch is not None
        estimate = estimate_shares(model, batch=batch) if is_due else None
        display = cls(labels.classes, model.class_masses_, counts, fitted.ranges, estimate).plot(ax)
        if batch is not None:
            text = f"Share: of the batch {batch} for the diamonds, and else of all batches"
            display.ax_.set_xlabel(text, **PLAIN_TEXT)
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        places, found = np.arange(len(self.classes)), self.estimate
        ax = get_axes(ax, height=1.8 + 0.3 * len(places))
        self.bars_ = ax.barh(places, self.masses, color=COLORS[4], label="Mass used")
        ends = jeffreys_intervals(self.label_counts, self.label_counts.sum())
        above = places - _GAP * (found is not None)
        self.intervals_, self.share_intervals_ = ax.hlines(above, *ends, color="k"), None
        fractions = self.label_counts / (self.label_counts.sum() or np.nan)
        ax.plot(fractions, above, "ko", markersize=5, label="Labelled fraction, 95% interval")
        if found is not None:
            self.share_intervals_ = ax.hlines(places + _GAP, found.low, found.high, color=COLORS[5])
            style = {"color": COLORS[5], "markersize": 5, "label": "Unlabelled share, 95% interval"}
            ax.plot(found.shares, places + _GAP, "D", **style)
        self.ranges_ = None if self.ranges is None else _draw_ranges(ax, self.ranges)
        ax.set_yticks(places, [str(name) for name in self.classes], **PLAIN_TEXT)
        ax.set(xlabel="Share", ylabel="Class", ylim=(len(places) - 0.4, -0.6))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _draw_ranges(ax: Any, ranges: NDArray) -> Any:
    places = np.flatnonzero((ranges[:, 0] > 0) | (ranges[:, 1] < 1))
    if len(places) == 0:
        return None
    low, high = ranges[places].T
    frames = {"fill": False, "edgecolor": COLORS[3], "linewidth": 2}
    return ax.barh(places, high - low, 0.92, low, label="Range given", **frames)
