"""The part of a graph that labels reach: what every step of the labelling works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._runtime.sparse import compact, row_of_entries
from skmbo._runtime.threads import SERIAL, Pool
from skmbo._transduction.seeds import Seeds, bounded, components
from skmbo.dynamics._diffusion.operators import Diffusion
from skmbo.dynamics._laplacian import laplacian_of_merged
from skmbo.graph._sample_graph import SampleGraph

_DIFFUSION_TOLERANCE = 1e-4
_LIGHT = 0.1  # times the median size; a lighter vertex has weaker edges
_SINGLE_PRECISION_FROM = 10_000  # entries of the state; below this, double costs little more
# Edges: with more, threads share each product; with fewer, they would only wait for the GIL.
_SIDE_BY_SIDE = range(50_000, 300_000)
_ONE_PANEL = 16  # classes; with more, threads share the columns


@dataclass(frozen=True)
class SeededGraph:
    """A graph that has a seed in every component.

    Attributes
    ----------
    edges : CSR array of shape (n_vertices, n_vertices)
        The edge weights.
    diffusion : Diffusion
        The operators of their Laplacian.
    seeds : Seeds
        Numbered among these vertices.
    reached : ndarray
        Marks these vertices among those of the whole graph.
    pins_labels : bool
        Whether the scheme must keep the labelled vertices as they are.
    idle_pool : Pool
        The threads that `diffusion` does not use. Whole diffusions may run on them side by side.
    """

    edges: sp.csr_array
    diffusion: Diffusion
    seeds: Seeds
    reached: NDArray
    pins_labels: bool = True
    idle_pool: Pool = SERIAL

    @property
    def n_vertices(self) -> int:
        """Count the vertices."""
        return self.edges.shape[0]

    @property
    def vertex_weights(self) -> NDArray:
        """Return the mass of each vertex."""
        return self.diffusion.vertex_weights

    @property
    def pool(self) -> Pool:
        """Return the threads that `diffusion` uses, which may share any pass over the vertices."""
        return self.diffusion.pool

    @cached_property
    def labeled(self) -> Seeds:
        """Return the seeds that are no guesses."""
        return self.seeds.select(~self.seeds.is_guess)

    @cached_property
    def pins(self) -> Seeds:
        """Return the seeds that the scheme may not change."""
        return self.seeds.select(~self.seeds.is_guess & self.pins_labels)

    @cached_property
    def pinned(self) -> NDArray:
        """Mark them among all vertices."""
        return self.pins.mask(self.n_vertices)

    @cached_property
    def pinned_shares(self) -> NDArray:
        """Return the share of all mass that each class holds at the pins."""
        return self.shares_at(self.pins)

    def shares_at(self, seeds: Seeds) -> NDArray:
        """Return the share of all mass that each class holds at some seeds."""
        return self.vertex_weights[seeds.vertices] @ seeds.state / self.vertex_weights.sum()

    def shares_of(self, state: NDArray) -> NDArray:
        """Return the share of all mass that each class holds in a state."""
        return self.vertex_weights @ state / self.vertex_weights.sum()

    def restrict(self, values: NDArray) -> NDArray:
        """Return the rows of these vertices, from values for the whole graph."""
        return values if self.reached.all() else values[self.reached]

    def pad(self, values: NDArray, filler: NDArray | float) -> NDArray:
        """Extend values to the whole graph, with `filler` at the vertices that are not reached."""
        if self.reached.all():
            return values
        padded = np.full((len(self.reached), values.shape[1]), filler, values.dtype)
        padded[self.reached] = values
        return padded

    def decay_rate(self, constants: Constants) -> float:
        """Return the ρ of the potential."""
        return self.seeds.decay_rate(self.edges, constants)


def plant_seeds(
    graph: SampleGraph, seeds: Seeds, exponent: float, pool: Pool, pins_labels: bool = True
) -> SeededGraph:
    """Keep the components that hold a seed."""
    reached = seeds.reach(components(graph.edges))
    edges, sizes, regions = graph.edges, graph.sizes, graph.index.regions
    if not reached.all():
        edges = compact(edges[reached][:, reached])
        sizes, seeds = sizes[reached], seeds.among(reached)
        regions = None if regions is None else regions[reached]
    is_idle = edges.nnz in _SIDE_BY_SIDE and seeds.n_classes <= _ONE_PANEL and pool.device is None
    pool, idle_pool = (SERIAL, pool) if is_idle else (pool, SERIAL)
    diffusion = make_diffusion(edges, sizes, exponent, seeds.n_classes, pool, regions)
    return SeededGraph(edges, diffusion, seeds, reached, pins_labels, idle_pool)


def make_diffusion(
    edges: sp.csr_array,
    sizes: NDArray,
    exponent: float,
    n_columns: int,
    pool: Pool,
    regions: NDArray | None = None,
) -> Diffusion:
    """Return the operators of a graph whose vertices stand for `sizes` rows each."""
    sizes = bounded(sizes)
    if sizes.min() < _LIGHT:  # such a vertex would change so fast that every series grew long
        edges, grip = edges.copy(), np.minimum(sizes / _LIGHT, 1)
        edges.data *= np.minimum(grip[row_of_entries(edges)], grip[edges.indices])
    laplacian = laplacian_of_merged(edges, exponent, sizes, pool)
    dtype = np.float32 if len(sizes) * n_columns >= _SINGLE_PRECISION_FROM else np.float64
    return Diffusion(laplacian, _DIFFUSION_TOLERANCE, dtype, pool, regions)
