"""The energy by step."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skmbo._estimator.seam import fitted_classifier
from skmbo.plotting._style import class_style, get_axes


class EnergyDisplay:
    """The scheme's energy before each step, with one line for each stage.

    The energy depends on τ, so it falls within a stage and may jump between stages.

    Parameters
    ----------
    energy, taus : array-like of shape (n_steps,)
        The energy and the τ of each step.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it is drawn.
    lines_ : list of Line2D
        One for each stage.

    Examples
    --------
    >>> from skmbo.plotting import EnergyDisplay
    >>> len(EnergyDisplay([9, 7, 3, 2], taus=[20, 20, 3, 3]).plot().lines_)
    2
    """

    def __init__(self, energy: ArrayLike, taus: ArrayLike) -> None:
        self.energy = np.asarray(energy)
        self.taus = np.asarray(taus)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a fitted model's energy.

        Parameters
        ----------
        estimator : classifier
            A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        EnergyDisplay
            The drawn display.
        """
        model = fitted_classifier(estimator)
        return cls(model.energy_, model.taus_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = get_axes(ax)
        stages = np.split(np.arange(len(self.taus)), np.flatnonzero(np.diff(self.taus)) + 1)
        self.lines_ = []
        for position, steps in enumerate(stages):
            color, marker = class_style(position)
            label = f"τ = {self.taus[steps[0]]:.3g}"
            self.lines_ += ax.plot(
                steps + 1, self.energy[steps], c=color, marker=marker, label=label
            )
        ax.set(xlabel="Step", ylabel="Energy")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
