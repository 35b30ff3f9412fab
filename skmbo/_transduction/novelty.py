"""Which vertices the labels reach least, and how many of them the labels do not explain."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._runtime.threads import Pool
from skmbo._transduction.reach import Reach
from skmbo._transduction.seeded_graph import make_diffusion
from skmbo._transduction.seeds import Seeds, components
from skmbo.graph._sample_graph import SampleGraph

_FAINTEST = 1e-6  # times the mean reach; the series' error is larger


@dataclass(frozen=True)
class Novelty:
    """The reach of the labelled classes over the whole graph.

    Attributes
    ----------
    edges : CSR array of shape (n_vertices, n_vertices)
        That graph.
    heights : ndarray of shape (n_vertices, n_labelled_classes)
        The reach at each vertex.
    reach : Reach
        The record of that solve.
    open_ : ndarray
        The vertices that may be novel: they hold no label, and have an edge.
    """

    edges: sp.csr_array
    heights: NDArray
    reach: Reach
    open_: NDArray

    @classmethod
    def measure(
        cls,
        graph: SampleGraph,
        seeds: Seeds,
        other: int,
        exponent: float,
        pool: Pool,
        constants: Constants,
    ) -> Self:
        """Spread the labels of all classes but `other`."""
        counts = np.delete(seeds.counts, other, axis=1)
        known = replace(seeds, counts=counts).select(counts.sum(axis=1) > 0)
        diffusion = make_diffusion(
            graph.edges, graph.sizes, exponent, known.n_classes, pool, graph.index.regions
        )
        decay_rate = constants.other_decay * known.decay_rate(graph.edges, constants)
        heights, reach = Reach.spread(diffusion, known, max(decay_rate, constants.min_decay))
        # A row with no edge is not far from the labels: nothing is known of it.
        is_open = ~seeds.mask(graph.n_vertices) & (np.diff(graph.edges.indptr) > 0)
        return cls(graph.edges, heights, reach, np.flatnonzero(is_open))

    def most_novel(self, share: float, count: int, constants: Constants) -> NDArray:
        """Pick up to `count` vertices evenly from the least reached `share` of the mass."""
        if len(self.open_) == 0:
            return self.open_
        best = self.heights.max(axis=1, keepdims=True)
        logs = np.log(np.maximum(best, _FAINTEST * best.mean()))
        smooth = self.reach.diffusion.heat(logs, constants.other_smoothing)[self.open_, 0]
        # Where no label reaches, the degrees give an order that is not the rows'.
        degrees = self.edges.sum(axis=1)[self.open_].astype(np.float32)
        order = np.lexsort((degrees, smooth.round(3)))
        places = np.searchsorted(
            self._shares[order].cumsum(), share * np.arange(0.5, count) / count
        )
        return np.unique(self.open_[order[np.minimum(places, len(order) - 1)]])

    def unexplained_share(self, constants: Constants) -> tuple[float, float]:
        """Estimate the share of the mass that no labelled class explains, and its error."""
        heights, shares, seeds = self.heights[self.open_], self._shares, self.reach.seeds
        unreached = shares[~seeds.reach(components(self.edges))[self.open_]].sum()
        if not (seeds.can_hide.any() and heights.any()):
            return float(unreached), 0.0
        # A small class has a high reach. Each is measured by its own, so label counts do not tell.
        levels = np.maximum(shares @ heights**2 / np.maximum(shares @ heights, 1e-300), 1e-300)
        typical = (self.reach.held_out() / levels).max(axis=1)[seeds.can_hide]
        found = (heights / levels).max(axis=1)
        excess, error = excess_below(
            found, shares, typical, seeds.counts[seeds.can_hide].sum(axis=1)
        )
        excess -= constants.other_caution * error
        return max(float(unreached), shares.sum() * excess), shares.sum() * error

    @property
    def _shares(self) -> NDArray:
        weights = self.reach.diffusion.vertex_weights
        return weights[self.open_] / weights.sum()


def excess_below(
    values: NDArray, weights: NDArray, typical: NDArray, counts: NDArray
) -> tuple[float, float]:
    """Estimate the share of the `values` that are too low to be like the `typical`, and its error.

    If a share q of the typical lies above some level, so does that share of their like, and few of
    the rest do. Each level gives an estimate. They are averaged by their precision.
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
