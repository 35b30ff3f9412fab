"""What a learner is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import row_of_entries
from skmbo._backends.base import Backend, Rows
from skmbo._constants import DECAY, LONG_TIME, MIN_DECAY, N_CENTRES, SHORT_TIME
from skmbo._input.batches import Batches
from skmbo._input.labels import Labels
from skmbo._learners.features import Features, RowModel
from skmbo.dynamics._laplacian import Diffusion, MergedLaplacian
from skmbo.graph._edges import components
from skmbo.graph._sample_graph import SampleGraph

_WEIGHT_RANGE = 1e6  # around the median; more would be lost to rounding
_LIGHT = 0.1  # times the median size; a lighter vertex would make every series long
_DIFFUSION_TOLERANCE = 1e-4
_TRACE = 1e-12
_SINGLE_PRECISION_FROM = 10_000  # entries of the state; below this, double costs little more


@dataclass(frozen=True)
class Scores:
    """What a learner finds. Neither the scale of the scores nor a row's mean matters.

    Attributes
    ----------
    values : ndarray of shape (n_vertices, n_classes)
        Higher where a class is likelier, whatever its share of the labels.
    left_out : ndarray of shape (n_seeds, n_classes)
        The values of each seed as they would be without its own labels.
    model : RowModel or None
        What gives a new row its values. Without one, it gets the mean of its neighbours'.
    of_smoothed : callable or None
        What gives a fine vertex its values from its smoothed components. With neither this nor a
        `model`, they are interpolated from the centres'.
    at_fine, reader : ndarray of shape (n_fine, n_classes) or None, callable or None
        For evidence from outside: the values of all fine vertices, and what gives new rows theirs.
    of_aligned : callable or None
        What gives a fine vertex its values from its aligned components.
    """

    values: NDArray
    left_out: NDArray
    model: RowModel | None = None
    of_smoothed: Callable[[NDArray], NDArray] | None = None
    at_fine: NDArray | None = None
    reader: Callable[[Any], NDArray] | None = None
    of_aligned: Callable[[NDArray], NDArray] | None = None


@dataclass(frozen=True)
class Seeds:
    """The vertices that hold labels.

    Attributes
    ----------
    vertices : ndarray of shape (n_seeds,)
        In rising order.
    counts : ndarray of shape (n_seeds, n_classes)
        The labels of each class at each of them, scaled to a mean of one for each seed. So
        neither the unit of `sample_weight` nor copies of a row pass for more evidence.
    """

    vertices: NDArray
    counts: NDArray

    @classmethod
    def gather(cls, labels: Labels, graph: SampleGraph) -> Self:
        """Collect the labels of rows at their vertices."""
        rows = np.flatnonzero(labels.labeled)
        vertices, position = np.unique(graph.vertex_of_row[rows], return_inverse=True)
        counts = np.zeros((len(vertices), len(labels.classes)))
        if len(rows) == 0:
            return cls(vertices, counts)
        weights = 1 if graph.row_weights is None else bounded(graph.row_weights[rows])
        np.add.at(counts, (position, labels.codes[rows]), weights)
        totals = counts.sum(axis=1, keepdims=True)
        # One heavy seed is still one case, and must not drown the others' evidence.
        counts *= np.minimum(np.sqrt(len(totals)) * np.median(totals) / totals, 1)
        return cls(vertices, counts / counts.sum(axis=1).mean())

    @property
    def n_classes(self) -> int:
        """Count the classes."""
        return self.counts.shape[1]

    @cached_property
    def classes(self) -> NDArray:
        """Return the class that each seed holds most labels of."""
        return self.counts.argmax(axis=1)

    @cached_property
    def state(self) -> NDArray:
        """Return the share of each class among each seed's labels."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @cached_property
    def totals(self) -> NDArray:
        """Return the labels of each class."""
        return self.counts.sum(axis=0)

    @cached_property
    def can_hide(self) -> NDArray:
        """Mark the seeds without which every class would still have one."""
        is_alone = np.count_nonzero(self.counts, axis=0) == 1
        return self.counts[:, is_alone].sum(axis=1) == 0

    def are_typical(self, edges: Rows) -> NDArray:
        """Mark the seeds that can be left out, and then lie among the labels as other vertices do.

        Those whose edges go mostly to other seeds do not, if they are most, as near copies are.
        """
        own, by_chance = edges.take(self.vertices), len(self.vertices) / edges.shape[0]
        to_seeds = own @ self.mask(edges.shape[0])
        is_clumped = 2 * to_seeds > (1 + by_chance) * own.sum(axis=1)
        return self.can_hide & ~(is_clumped & (2 * is_clumped.sum() > len(is_clumped)))

    def with_guesses(self, vertices: NDArray, classes: NDArray) -> Self:
        """Add a seed at each of some other vertices."""
        order = np.argsort(joined := np.r_[self.vertices, vertices])
        counts = np.r_[self.counts, classes[:, None] == np.arange(self.n_classes)]
        return type(self)(joined[order], counts[order])

    def with_traces(self, classes: NDArray | int) -> Self:
        """Keep the sums of those classes finite that no vertex was left for."""
        is_empty = np.isin(np.arange(self.n_classes), classes) & (self.totals == 0)
        return type(self)(self.vertices, self.counts + _TRACE * is_empty)

    def mask(self, n_vertices: int) -> NDArray:
        """Mark these vertices among all."""
        return np.bincount(self.vertices, minlength=n_vertices) > 0

    def reach(self, component: NDArray) -> NDArray:
        """Mark the vertices whose `component` holds a seed."""
        return np.isin(component, component[self.vertices])


class Outside(NamedTuple):
    """The scores of `prior_proba`.

    Attributes
    ----------
    own : ndarray of shape (n_fine, n_classes)
        Those of each fine vertex. If it has none, they are those around it.
    smoothed : ndarray of shape (n_vertices, n_classes)
        Their means along the graph.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a row with scores.
    columns : ndarray
        The positions of the classes that they know.
    reader : callable
        From the gaps of a `PriorProba` to such scores.
    """

    own: NDArray
    smoothed: NDArray
    reached: NDArray
    columns: NDArray
    reader: Callable[[NDArray], NDArray]


class Origins(NamedTuple):
    """The batches of a task.

    Attributes
    ----------
    batches : Batches
        By row.
    are_told : bool
        False if they are just the labelled rows and the others.
    apart, still_apart : float
        The graph's `apartness`, and that of the aligned one.
    strangers : float
        The share of the unlabelled rows whose batch lacks labels.
    effect_size : float
        The variance of the batches' effects, over that within a class.
    mislead : bool
        Whether all learners must see the aligned rows. The guesses for `other_class` may all lie
        in one batch, and would teach them its offset.
    """

    batches: Batches
    are_told: bool
    apart: float
    still_apart: float
    strangers: float
    effect_size: float = 0.0
    mislead: bool = False


class UserModel(NamedTuple):
    """The parameter `estimator`, and the fine graph and the labels that it is to learn from."""

    estimator: Any
    graph: SampleGraph
    labels: Labels


@dataclass(frozen=True)
class Task:
    """A graph with some labels. Of a large graph, this is the coarse level.

    Attributes
    ----------
    graph : SampleGraph
        The edges, and the points that they came from.
    diffusion : Diffusion
        The heat operator and the resolvent of the graph's Laplacian Δ.
    seeds : Seeds
        The labels.
    features : Features or None
        None on a given graph, or if the features are not wanted or tell nothing.
    smoothed : ndarray of shape (n_vertices, n_components) or None
        Their principal components, averaged along the fine graph.
    expected_shares : ndarray of shape (n_classes,)
        The labelled fractions, as far as `class_prior` trusts and allows them.
    reached : ndarray of shape (n_vertices,)
        Marks the vertices that have a path to a seed.
    nearest_reached : CSR array of shape (n_vertices, n_vertices)
        The weights of the nearest reached vertices, for each unreached one that has any.
    blur : float
        How many times the fine graph's cut a labelling has on this graph.
    centres : ndarray of shape (n_vertices,)
        The fine vertex that each vertex is.
    guessed : ndarray of shape (n_classes,)
        Marks the classes that have no label, and whose seeds were guessed from `prior_proba`.
    outside, user : Outside or None, UserModel or None
        The evidence from outside.
    origins : Origins or None
        The batches, if there are any.
    aligned : Task or None
        The same task with the batches' offsets taken off, if they have any.
    """

    graph: SampleGraph
    diffusion: Diffusion
    seeds: Seeds
    features: Features | None
    smoothed: NDArray | None
    expected_shares: NDArray
    reached: NDArray
    nearest_reached: sp.csr_array
    blur: float
    centres: NDArray
    guessed: NDArray
    outside: Outside | None
    user: UserModel | None
    origins: Origins | None
    aligned: "Task | None" = None

    @property
    def n_vertices(self) -> int:
        """Count the vertices."""
        return self.graph.n_vertices

    @cached_property
    def degrees(self) -> NDArray:
        """Add up the edge weights of each vertex."""
        return self.graph.edges.sum(axis=1)

    @cached_property
    def informed(self) -> NDArray:
        """Mark the vertices that have a path to a seed, or to a row with scores."""
        return self.linked_to(self.seeds)

    def linked_to(self, seeds: Seeds) -> NDArray:
        """Do so for some of the seeds. Where the user has named batches, a path may cross them."""
        linked = self.reached if seeds is self.seeds else seeds.reach(components(self.graph.edges))
        if self.aligned is not None and self.origins is not None and self.origins.are_told:
            linked = linked | self.aligned.linked_to(seeds)
        return linked if self.outside is None else linked | self.outside.reached

    @cached_property
    def known(self) -> NDArray:
        """Mark the vertices of which any learner can know anything."""
        by_features = self.graph.is_network and (self.features or self.user) is not None
        return self.informed | (np.diff(self.nearest_reached.indptr) > 0) | by_features


def decay_rate(n_seeds: int, n_vertices: int) -> float:
    """Return ρ, the rate at which a label's influence fades along the graph."""
    sources = DECAY * n_seeds
    # No coarse graph is large enough to reach this floor.
    return max(sources / n_vertices, min(MIN_DECAY, sources / (n_seeds + N_CENTRES)))


def long_time(n_seeds: int, n_vertices: int) -> float:
    """Return a diffusion time that moves whole clusters."""
    return max(LONG_TIME / decay_rate(n_seeds, n_vertices), SHORT_TIME)


def make_diffusion(
    graph: SampleGraph, exponent: float, n_columns: int, backend: Backend
) -> Diffusion:
    """Return the operators of a graph whose vertices stand for several rows each."""
    edges, sizes = graph.strips, bounded(graph.sizes)
    if sizes.min() < _LIGHT:
        grip = np.minimum(sizes / _LIGHT, 1)
        edges = edges.map(partial(_weakened, grip), grip).keep()
    laplacian = MergedLaplacian.of(edges, exponent, sizes)
    dtype = np.float32 if len(sizes) * n_columns >= _SINGLE_PRECISION_FROM else np.float64
    regions = None if graph.points is None else graph.points.regions
    return Diffusion(laplacian, _DIFFUSION_TOLERANCE, dtype, backend, regions)


def _weakened(grip: NDArray, strip: sp.csr_array, own: NDArray) -> sp.csr_array:
    strip = strip.copy()
    strip.data *= np.minimum(own[row_of_entries(strip)], grip[strip.indices])
    return strip


def widened(scores: NDArray, columns: NDArray, n_classes: int) -> NDArray:
    """Put scores in their columns. A class that they do not know lies between mean and best."""
    if len(columns) == n_classes:
        return scores
    wide = np.tile((scores.mean(axis=1) + scores.max(axis=1))[:, None] / 2, n_classes)
    wide[:, columns] = scores
    return wide


def bounded(weights: NDArray) -> NDArray:
    """Return positive weights as multiples of their median, within a range that is safe."""
    if weights.min() == weights.max():
        return np.ones(len(weights))
    with np.errstate(over="ignore"):
        return np.clip(weights / np.median(weights), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
