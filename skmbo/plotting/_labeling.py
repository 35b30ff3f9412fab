"""The labelling in two dimensions."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA

from skmbo._backends import to_memory
from skmbo._backends.arrays import dense
from skmbo._backends.base import Rows
from skmbo._estimator.seam import fitted_classifier, read_labeled_graph
from skmbo._input.encoding import Encoding
from skmbo._input.parameters import read_scale
from skmbo._input.tables import Columns, column_names, holds_numbers, read_features, spread_vectors
from skmbo._input.training import survey
from skmbo.plotting._style import PLAIN_TEXT, class_style, get_axes

_FAINTEST = 0.15
_LEGEND_ROWS = 16


class LabelingDisplay:
    """The rows by class, fainter where the model is less sure, with the given labels outlined.

    Parameters
    ----------
    coordinates : array-like of shape (n_samples, 2)
        Where to draw each row.
    probabilities : array-like of shape (n_samples, n_classes)
        Each row's class probabilities.
    classes : array-like of shape (n_classes,)
        The names of the classes.
    labeled : array-like of shape (n_samples,)
        Marks the rows whose label was given.
    winners : array-like of shape (n_samples,), default=None
        The position of each row's class among the `classes`. None takes the most probable one.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it is drawn.
    scatters_, label_scatters_ : list of PathCollection
        For each class, its unlabelled rows and its labelled rows.
    legend_ : Legend
        The key to the classes.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.plotting import LabelingDisplay
    >>> X, y = make_moons(300, noise=0.1, random_state=0)
    >>> y[10:] = -1
    >>> display = LabelingDisplay.from_estimator(MassConservingMBOClassifier().fit(X, y), X)
    >>> sum(len(scatter.get_offsets()) for scatter in display.label_scatters_)
    10
    """

    def __init__(
        self,
        coordinates: ArrayLike,
        probabilities: ArrayLike,
        classes: ArrayLike,
        labeled: ArrayLike,
        winners: ArrayLike | None = None,
    ) -> None:
        self.coordinates = np.asarray(coordinates)
        self.probabilities = np.asarray(probabilities)
        self.classes = np.asarray(classes)
        self.labeled = np.asarray(labeled, bool)
        self.winners = np.asarray(self.probabilities.argmax(axis=1) if winners is None else winners)

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None) -> Self:
        """Draw a fitted model's training rows.

        Parameters
        ----------
        estimator : classifier
            A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
        X : {array-like, sparse matrix} of shape (n_samples, n_columns)
            The training rows, or any embedding of them, such as t-SNE's. More than two columns
            are encoded as in `fit`, and reduced by PCA.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        LabelingDisplay
            The drawn display.
        """
        model = fitted_classifier(estimator)
        X = spread_vectors(to_memory(X, "X"))
        names = [str(name) for name in column_names(X, 0) or ("", "")]
        rows = read_features(X, recorder := BaseEstimator())
        is_plain = rows.n_columns <= 2 and holds_numbers(rows.gather())
        X = (rows if is_plain else _encoded(rows, Columns.of(recorder), model)).gather()
        if X.shape[0] != len(model.transduction_):
            raise ValueError(
                f"X has {X.shape[0]} rows, but the model was fitted on {len(model.transduction_)}. "
                "Pass the training rows, or an embedding of them."
            )
        is_labeled, winners = read_labeled_graph(model).labels.labeled, model.state_.argmax(axis=1)
        display = cls(_to_plane(X), model.label_distributions_, model.classes_, is_labeled, winners)
        ax = display.plot(ax).ax_
        if not is_plain:
            names = ["Principal component 1", "Principal component 2"]
        ax.set_xlabel(names[0], **PLAIN_TEXT)
        ax.set_ylabel(names[1] if X.shape[1] > 1 else "Row", **PLAIN_TEXT)
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = get_axes(ax)
        winners, chance = self.winners, 1 / len(self.classes)
        certainty = (self.probabilities[np.arange(len(winners)), winners] - chance) / (1 - chance)
        opacity = np.clip(_FAINTEST + (1 - _FAINTEST) * certainty, _FAINTEST, 1)
        size = np.clip(30_000 / len(winners), 2, 30)
        self.scatters_, self.label_scatters_ = [], []
        for position in range(len(self.classes)):
            color, marker = class_style(position)
            style = {"color": color, "marker": marker}
            found = (winners == position) & ~self.labeled
            given = (winners == position) & self.labeled
            alpha = opacity[found] if found.any() else 1
            self.scatters_.append(
                ax.scatter(*self.coordinates[found].T, s=size, alpha=alpha, linewidths=0, **style)
            )
            self.label_scatters_.append(
                ax.scatter(*self.coordinates[given].T, s=70, edgecolors="k", zorder=3, **style)
            )
        self.legend_ = self._add_legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _add_legend(self, ax: Any) -> Any:
        from matplotlib.lines import Line2D

        def key(color: str, marker: str, **style: Any) -> Line2D:
            return Line2D([], [], color=color, marker=marker, linestyle="", **style)

        keys = [key(*class_style(position)) for position in range(len(self.classes))]
        keys += [key("w", "o", mec="k", ms=8), key("k", "o", alpha=_FAINTEST, mew=0)]
        legend = ax.legend(
            keys,
            [""] * len(keys),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=-(-len(keys) // _LEGEND_ROWS),
            frameon=False,
            handletextpad=0.2,
            columnspacing=0.6,
        )
        # Set afterwards, since a legend drops names that start with an underscore.
        names = [*self.classes, "given label", "unsure"]
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=str(name), **PLAIN_TEXT)
        return legend


def _encoded(X: Rows, header: Columns, model: Any) -> Rows:
    """Read the model's own columns as it does, and any others as a new model would."""
    own = read_labeled_graph(model).graph.encoding
    if own is None or header.names is None or own.header.titles != header.titles:
        own = Encoding.fit(survey(X)[1], header, read_scale(model.scale), "euclidean")
    return own.encode(X)


def _to_plane(X: Any) -> NDArray:
    if X.shape[1] > 2 and X.shape[0] > 2:
        return PCA(2, random_state=0).fit_transform(X)
    X = dense(X[:, :2])
    return X if X.shape[1] == 2 else np.c_[X, np.arange(len(X))]
