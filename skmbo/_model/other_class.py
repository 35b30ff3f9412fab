"""The class that needs no label. It gets seeds where the labels of the others reach least.

From then on it is a class like any other, except that the scheme may overrule those seeds.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from skmbo._backends.base import Backend
from skmbo._constants import FAMILIAR, MIN_GUESSES, NOVELTY_LEVEL, SHORT_TIME
from skmbo._input.targets import Prior
from skmbo._learners.poisson import solve_potential
from skmbo._learners.task import Seeds
from skmbo._model.levels import Levels
from skmbo.graph._edges import components
from skmbo.graph._neighbors import Neighbors, last_distances
from skmbo.graph._sample_graph import SampleGraph

_FAINTEST = 1e-6  # times the mean potential; the series' error is larger
_MAX_GUESSES_PER_LABEL = 9
_MAX_SPACINGS = 2000
_MAX_RATIO = 4.0  # of the last distance to the first: a row beside a lone one is not far
_MIN_WIDTH = 0.05  # on a lattice, all spacings are equal


def guess_seeds(
    levels: Levels,
    mass_shares: NDArray,
    seeds: Seeds,
    other: int,
    prior: Prior,
    are_strangers: bool,
) -> tuple[Seeds, Prior]:
    """Return the seeds with guesses for the class `other`, and the prior with a limit for it.

    If the rows `are_strangers`, from batches without labels, no left-out seed is like them.
    """
    graph, diffusion = levels.coarse.graph, levels.coarse_diffusion
    counts = np.delete(seeds.counts, other, axis=1)
    known = Seeds(seeds.vertices[counts.any(axis=1)], counts[counts.any(axis=1)])
    potential, left_out = solve_potential(graph.edges, diffusion, known)
    # A row with no edge is not far from the labels: nothing is known of it.
    masses = mass_shares * ~seeds.mask(graph.n_vertices) * (np.diff(graph.edges.indptr) > 0)
    # A small class has a high potential. Each is measured by its own, so label counts do not tell.
    usual = np.maximum(masses @ potential**2 / np.maximum(masses @ potential, 1e-300), 1e-300)
    best = (potential / usual if are_strangers else potential).max(axis=1, keepdims=True)
    logs = np.log(np.maximum(best, _FAINTEST * best.mean()))
    familiarity = diffusion.heat(logs, SHORT_TIME)[:, 0]

    if are_strangers:
        estimate, error = masses @ (familiarity < np.log(FAMILIAR)), 0.0
    else:
        is_typical = known.are_typical(graph.strips)
        typical = left_out[is_typical] / usual, known.counts[is_typical].sum(axis=1)
        excess, error = masses.sum() * _unexplained(potential / usual, masses, *typical)
        estimate = max(excess - error / 2, masses @ ~seeds.reach(components(graph.edges)))
    share, most = prior.room_of(other, seeds.n_classes)
    if share < most:
        share = float(np.clip(estimate, share, most))
        if not seeds.totals[other]:  # guesses in the wrong place must not draw a whole class
            bounds = prior.bounds(seeds.n_classes)
            bounds[1, other] = min(most, share + 2 * min(share, error))
            prior = replace(prior, ranges=bounds.T)

    # The guesses lie at even steps among the least familiar vertices that hold that share.
    degrees = graph.edges.sum(axis=1).astype(np.float32)  # they break ties, and not the row order
    open_ = np.flatnonzero(masses)
    order = open_[np.lexsort((degrees[open_], familiarity[open_].round(2)))]
    per_label = share / max(1 - share, share / _MAX_GUESSES_PER_LABEL)
    count = max(MIN_GUESSES, round(per_label * len(seeds.vertices)))
    places = np.searchsorted(masses[order].cumsum()[:-1], share * np.arange(0.5, count) / count)
    guesses = np.unique(order[places]) if len(open_) else open_

    return seeds.with_guesses(guesses, np.full(len(guesses), other)).with_traces(other), prior


def _unexplained(
    potential: NDArray, masses: NDArray, left_out: NDArray, counts: NDArray
) -> NDArray:
    """Estimate the share of the vertices that are reached less than a left-out seed is."""
    if not (len(counts) and (masses @ potential).any()):
        return np.zeros(2)
    return np.array(excess_below(potential.max(axis=1), masses, left_out.max(axis=1), counts))


def excess_below(
    values: NDArray, weights: NDArray, typical: NDArray, counts: NDArray
) -> tuple[float, float]:
    """Estimate the share of the `values` that are too low to be like the `typical`, and its error.

    If a share q of the typical lies above some level, so does that share of their like, and few of
    the rest do (Storey, 2002). Each level gives an estimate. They are averaged by their precision.
    """
    order = np.argsort(values)
    below = np.r_[0, np.cumsum(weights[order])] / weights.sum()
    above = 1 - below[np.searchsorted(values[order], np.sort(typical))]
    shares = counts[np.argsort(typical)] / counts.sum()
    n_typical = 1 / (shares @ shares)  # fewer, the more their counts differ
    expected = (n_typical * (1 - shares.cumsum() + shares / 2) + 0.5) / (n_typical + 1)
    variances = (1 - expected) / expected / (n_typical + 2)
    alike = min(float(np.average(above / expected, weights=shares / variances)), 1)
    return 1 - alike, alike * float(np.average(np.sqrt(variances), weights=shares / variances))


@dataclass(frozen=True)
class NoveltyThreshold:
    """Where the class `other` takes new rows, by the distance to their last neighbour.

    The first neighbour would mislead where the training rows come in near copies.

    Attributes
    ----------
    other : int
        The position of that class.
    radius : float
        The distance at which it has taken half.
    steepness : float
        Of the change, with the logarithm of the distance.
    """

    other: int
    radius: float
    steepness: float

    @classmethod
    def fit(cls, graph: SampleGraph, winners: NDArray, other: int, backend: Backend) -> Self | None:
        """Start where the spacings of the other classes end. Return None if there are none."""
        explained = np.flatnonzero(winners != other)
        spacings = _spacings(graph, explained[:: 1 + len(explained) // _MAX_SPACINGS], backend)
        spacings = spacings[(spacings > 0) & np.isfinite(spacings)]
        if len(spacings) == 0:
            return None
        median, rim = np.quantile(np.log(spacings), [0.5, NOVELTY_LEVEL])
        width = max(rim - median, _MIN_WIDTH)
        return cls(other, float(np.exp(rim + width / 4)), float(12 / width))  # 5% at the rim

    def apply(self, probabilities: NDArray, found: Neighbors) -> NDArray:
        """Move the rows toward `other`. One that has no neighbour is unknown, and not far."""
        with np.errstate(divide="ignore", over="ignore"):
            distances = np.minimum(last_distances(found), _MAX_RATIO * found.distances[:, 0])
            logs = np.log(distances) - np.log(self.radius)
        farness = expit(self.steepness * logs) * (found.indices[:, 0] >= 0)
        moved = probabilities * (1 - farness[:, None])
        moved[:, self.other] += farness
        return moved


def _spacings(graph: SampleGraph, vertices: NDArray, backend: Backend) -> NDArray:
    """Return how far these vertices are from their last neighbours, where that is known."""
    points, n_neighbors = graph.points, graph.settings.n_neighbors
    if points is not None and len(kept := np.intersect1d(vertices, points.located)):
        # Each finds itself first, as a new row would not.
        return last_distances(points.nearest(kept, points.located, n_neighbors + 1, backend))
    if graph.given is not None and graph.given.spacings is not None:
        return graph.given.spacings[vertices]
    return np.empty(0)
