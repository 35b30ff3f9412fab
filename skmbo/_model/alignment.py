"""Bring batches together: take an offset off each, as far as the data shows one.

The offsets are random effects, as in ComBat (Johnson, Li and Rabinovic, 2007). They are measured
against each batch's own classes, so that another class mix does not pass for an offset.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import eigh

from skmbo._backends.arrays import compact, to_numpy
from skmbo._backends.base import Backend, Rows
from skmbo._constants import APART, EM_STEPS, LINEAR_RANGE, MIX_ERROR, RIDGE, ROUNDS
from skmbo._input.batches import Batches
from skmbo._input.labels import Labels
from skmbo._learners import kernel_ridge
from skmbo._learners.features import Features
from skmbo._learners.task import Origins, Seeds, bounded, make_diffusion
from skmbo._model.levels import Levels
from skmbo.graph._assembly import with_points
from skmbo.graph._coarse import Coarsening
from skmbo.graph._neighbors import scatter, to_matrix
from skmbo.graph._sample_graph import SampleGraph

_TINY = 1e-12


def find_origins(graph: SampleGraph, labels: Labels, given: Seeds) -> Origins | None:
    """Take the user's batches. Without any, labels that lie apart are one, and the rest another.

    But rows of `other_class` lie apart from the labels by nature, and must stay there.
    """
    batches, apart = graph.batches, given.apartness(graph.edges)
    if not (is_told := batches is not None and len(batches.names) > 1):
        if apart < APART or labels.other is not None:
            return None
        batches = Batches([False, True], labels.labeled.astype(np.int32))
    assert batches is not None
    has_labels = np.isin(batches.codes, batches.codes[labels.labeled])
    strangers = graph.sizes_of(~has_labels).sum() / (graph.sizes_of(~labels.labeled).sum() or 1)
    return Origins(batches, is_told, apart, strangers * labels.labeled.any())


class Alignment(NamedTuple):
    """The vertices with their batches brought together.

    Attributes
    ----------
    levels : Levels
        One level: the coarse vertices at their aligned principal components, and their graph.
    centres, fine_points : Rows
        Those components, and the same for all fine vertices.
    size : float
        The variance of the offsets, over that within a class.
    members : CSR array of shape (n_centres, n_batches)
        The part of each coarse vertex that each batch has.
    """

    levels: Levels
    centres: Rows
    fine_points: Rows
    size: float
    members: sp.csr_array

    @classmethod
    def of(
        cls,
        levels: Levels,
        centres: Rows,
        points: Rows,
        batches: Batches,
        seeds: Seeds,
        exponent: float,
        backend: Backend,
    ) -> Self | None:
        """Take the points of both levels. Return None if the batches show no offsets."""
        graph, n_classes = levels.coarse.graph, seeds.n_classes
        seeds = replace(seeds, counts=seeds.counts[:, seeds.totals > 0])
        sizes = bounded(graph.sizes)
        linear = Features.of(centres, sizes, seeds.vertices, seeds.classes, LINEAR_RANGE)
        if linear is None:
            return None
        components, members = linear.principal_components.astype(float), graph.members(batches)
        offsets, size = estimate_offsets(components, sizes, members, seeds)
        if size == 0:
            return None
        moved = components - members @ offsets
        fine_points = centres = backend.split(moved)
        if not levels.are_one:
            move = partial(_moved, linear.transform, linear.project, offsets)
            fine_points = points.map(move, levels.fine.members(batches))
        own = _one_level(with_points(graph, moved, backend), exponent, n_classes, backend)
        return cls(own, centres, fine_points, size, members)

    def linked_across(self, seeds: Seeds, backend: Backend) -> Levels:
        """Return levels whose seeds have one edge each, shared among every batch's nearest rows.

        Even aligned batches keep to themselves, and would seem to be of no known class. As in BBKNN
        (Polański et al., 2020), these edges cross the gap. Small batches count as one.
        """
        graph, is_open = self.levels.fine, ~seeds.mask(self.levels.fine.n_vertices)
        assert graph.points is not None
        open_, n_neighbors = np.flatnonzero(is_open), graph.settings.n_neighbors
        codes = self.members.argmax(axis=1)[open_]
        codes[np.bincount(codes)[codes] < n_neighbors * seeds.n_classes] = -1
        edges = graph.edges.multiply(is_open).multiply(is_open[:, None]).tocsr()
        for code in np.unique(codes):
            share = np.mean(codes == code)
            count = int(np.ceil(share * n_neighbors))
            found = graph.points.nearest(seeds.vertices, open_[codes == code], count, backend)
            found = scatter(found, seeds.vertices, graph.n_vertices)
            weights = np.full(found.indices.shape, graph.edges.data.mean() * share / count)
            edges += (links := to_matrix(found, weights, graph.n_vertices)) + links.T
        # By a random walk, so that the seeds' small degrees do not matter.
        return _one_level(
            replace(graph, stored_edges=compact(edges)), 1.0, seeds.n_classes, backend
        )


def estimate_offsets(
    points: NDArray, sizes: NDArray, members: sp.csr_array, seeds: Seeds
) -> tuple[NDArray, float]:
    """Return each batch's offset, and their variance over that within a class.

    At first the unlabelled rows are taken to have the labels' class mix, which may be quite wrong.
    Then kernel ridge classifies the aligned rows, and the offsets are measured again.
    """
    classes = np.tile(seeds.totals / seeds.totals.sum(), (len(points), 1))
    is_classed, mix_error, aligned = seeds.mask(len(points)), 1.0, points
    for round_ in range(1 + ROUNDS):
        if round_ and (
            features := Features.of(Rows.of(aligned), sizes, seeds.vertices, seeds.classes)
        ):
            winners = kernel_ridge.fit(features, seeds).values.argmax(axis=1)
            classes, mix_error = np.eye(seeds.n_classes)[winners], MIX_ERROR
            is_classed = np.ones(len(points), bool)
        classes[seeds.vertices] = seeds.state
        known = classes * (sizes * is_classed)[:, None]
        means = known.T @ aligned / known.sum(axis=0)[:, None]
        offsets, size = _shrunk_means(
            points - classes @ means, sizes, members, known, means, mix_error
        )
        aligned = points - members @ offsets
    return offsets, size


def _shrunk_means(
    residuals: NDArray,
    sizes: NDArray,
    members: sp.csr_array,
    known: NDArray,
    means: NDArray,
    mix_error: float,
) -> tuple[NDArray, float]:
    """Shrink each batch's mean residual by empirical Bayes.

    It errs by chance, and along the lines between the class `means` also by the error of the
    batch's class mix. So an offset along those lines is believed as far as one across them shows.
    """
    totals = members.T @ sizes
    found = members.T @ (sizes[:, None] * residuals) / (totals[:, None] + _TINY)
    chance = (members.T @ sizes**2 + _TINY) / (totals**2 + _TINY**2)

    weights, shares = known.sum(axis=1) / known.sum(), known.sum(axis=0) / known.sum()
    # A small batch's mean follows its own rows, which would seem to lie closer than they do.
    spread = residuals - members @ (found * (1 - np.sqrt(chance.clip(max=1)))[:, None])
    within, means = (spread.T * weights) @ spread, means - shares @ means
    within += RIDGE * (np.trace(within) / len(within) or 1) * np.eye(len(within))
    between, axes = eigh((means.T * shares) @ means, within)

    found = (found - totals @ found / totals.sum()) @ axes
    errors = chance[:, None] + mix_error**2 * between.clip(min=0)
    size = float(np.mean(found[totals > 0] ** 2))
    for _ in range(EM_STEPS):  # Fisher scoring for the variance
        size = max(float(np.average(found**2 - errors, weights=(size + errors) ** -2.0)), 0.0)
    return (found * size / (size + errors)) @ axes.T @ within, size


def likeness(points: Rows, classes: NDArray, odd: int) -> float:
    """Return how much the class `odd` varies along the lines between the others, beside those.

    That is about 1 for a batch of the same classes, wherever it lies, and less for new classes.
    """
    is_odd, everyone = classes == odd, np.arange(len(classes))
    linear = Features.of(points, np.ones(len(classes)), everyone, classes, LINEAR_RANGE)
    if linear is None or not is_odd.any() or len(np.unique(classes[~is_odd])) < 2:
        return 0.0
    parts = linear.principal_components[is_odd], linear.principal_components[~is_odd]
    own, known = (part - part.mean(axis=0) for part in parts)
    members = classes[~is_odd, None] == np.unique(classes[~is_odd])
    lines = known.T @ members / np.sqrt(members.sum(axis=0))
    along = [np.sum((each @ lines) ** 2) / (np.sum(each**2) or 1) for each in (own, known)]
    return float(along[0] / (along[1] or 1))


def _one_level(graph: SampleGraph, exponent: float, n_classes: int, backend: Backend) -> Levels:
    diffusion = make_diffusion(graph, exponent, n_classes, backend)
    return Levels(graph, Coarsening.none(graph), diffusion, diffusion)


def _moved(transform: Any, project: Any, offsets: NDArray, points: Any, members: Any) -> NDArray:
    return to_numpy(project(transform(points))) - (members @ offsets).astype(np.float32)
