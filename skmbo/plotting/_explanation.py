"""What speaks for a row's class, and what for its nearest rival."""

from typing import Any, Self

import numpy as np

from skmbo.labeling import Explanation, explain
from skmbo.plotting._style import COLORS, PLAIN_TEXT, get_axes


class ExplanationDisplay:
    """Each source's part of the log-odds of a row's class against a rival.

    Parameters
    ----------
    explanation : Explanation
        What `skmbo.labeling.explain` has returned.
    rival : object, default=None
        The class to compare with. None is the most probable of the others.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it is drawn.
    bars_ : BarContainer
        The parts, which add up to the log-odds.

    Examples
    --------
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.plotting import ExplanationDisplay
    >>> model = MassConservingMBOClassifier().fit([[0], [1], [8], [9]], ["a", None, None, "b"])
    >>> display = ExplanationDisplay.from_estimator(model, 1)
    >>> bool(sum(bar.get_width() for bar in display.bars_) > 0)
    True
    """

    def __init__(self, explanation: Explanation, rival: Any = None) -> None:
        self.explanation = explanation
        self.rival = rival

    @classmethod
    def from_estimator(cls, estimator: Any, row: int, *, rival: Any = None, ax: Any = None) -> Self:
        """Explain a training row, and draw that.

        Parameters
        ----------
        estimator : classifier
            A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
        row : int
            A position in the training data.
        rival : object, default=None
            As above.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ExplanationDisplay
            The drawn display.
        """
        return cls(explain(estimator, row), rival).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        why, names = self.explanation, self.explanation.classes.tolist()
        own, *others = why.ranking
        if self.rival is not None:
            others = [k for k in others if names[k] == self.rival]
        if not others:
            raise ValueError(
                f"rival must be one of the classes {names}, other than the row's own, but is "
                f"{self.rival!r}."
            )
        leads = {name: part[own] - part[others[0]] for name, part in why.evidence.items()}
        sources = sorted(leads, key=lambda name: -leads[name])
        widths, places = np.array([leads[name] for name in sources]), np.arange(len(sources))
        ax = get_axes(ax, height=1.6 + 0.25 * len(places))
        self.bars_ = ax.barh(places, widths, color=np.where(widths > 0, COLORS[0], COLORS[1]))
        ax.axvline(0, color="k", linewidth=0.8)
        ax.set_yticks(places, sources)
        ax.set_ylim(len(places) - 0.4, -0.6)
        pair = f"{names[own]} against {names[others[0]]}"
        ax.set_title(f"Row {why.row}: {pair}", **PLAIN_TEXT)
        ax.set_xlabel(f"Part of the log-odds, which are {widths.sum():+.2f} in all")
        self.ax_, self.figure_ = ax, ax.figure
        return self
