"""Bring batches together: take a gain and an offset off each, as far as the data shows them.

They are random effects, as in ComBat (Johnson, Li and Rabinovic, 2007). They are measured against
each batch's own classes, so that another class mix does not pass for one.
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
from skmbo._constants import EM_STEPS, LEAST_EFFECT, LINEAR_RANGE, MIX_ERRORS, RIDGE, ROUNDS
from skmbo._learners import kernel_ridge
from skmbo._learners.features import Features
from skmbo._learners.task import Origins, Seeds, bounded, make_diffusion
from skmbo._model.levels import Levels
from skmbo.graph._assembly import with_points
from skmbo.graph._coarse import Coarsening
from skmbo.graph._neighbors import scatter, to_matrix
from skmbo.graph._sample_graph import SampleGraph

_TINY, _LEAST_GAIN = 1e-12, 0.25


class Alignment(NamedTuple):
    """The vertices with their batches brought together.

    Attributes
    ----------
    levels : Levels
        One level: the coarse vertices at their aligned principal components, and their graph.
    centres, fine_points : Rows
        Those components, and the same for all fine vertices.
    size : float
        As in `Effects`.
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
        origins: Origins,
        seeds: Seeds,
        exponent: float,
        backend: Backend,
    ) -> Self | None:
        """Take the points of both levels. Return None if the batches show no effects."""
        graph, n_classes = levels.coarse.graph, seeds.n_classes
        seeds = replace(seeds, counts=seeds.counts[:, seeds.totals > 0])
        sizes, batches = bounded(graph.sizes), origins.batches
        linear = Features.of(centres, sizes, seeds.vertices, seeds.classes, LINEAR_RANGE)
        if linear is None:
            return None
        components, members = linear.principal_components.astype(float), graph.members(batches)
        effects = Effects.estimate(components, sizes, members, seeds)
        if effects.size <= (0 if origins.are_told else LEAST_EFFECT):
            return None
        moved = effects.remove(components, members)
        fine_points = centres = backend.split(moved)
        if not levels.are_one:
            move = partial(_moved, linear.transform, linear.project, effects)
            fine_points = points.map(move, levels.fine.members(batches))
        own = _one_level(with_points(graph, moved, backend), exponent, n_classes, backend)
        return cls(own, centres, fine_points, effects.size, members)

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
        linked = replace(graph, stored_edges=compact(edges))
        return _one_level(linked, 1.0, seeds.n_classes, backend)


class Effects(NamedTuple):
    """What each batch does to its rows.

    Attributes
    ----------
    gains, offsets : ndarray of shape (n_batches,), ndarray of shape (n_batches, n_components)
        A row is measured as gain · (row + offset).
    size : float
        The variance of the gains, plus that of the offsets over that within a class.
    """

    gains: NDArray
    offsets: NDArray
    size: float

    @classmethod
    def estimate(cls, points: NDArray, sizes: NDArray, members: sp.csr_array, seeds: Seeds) -> Self:
        """Classify the aligned rows by kernel ridge, and measure the effects again, in turns.

        At first the unlabelled rows are taken to have the labels' class mix, which may be wrong.
        """
        classes = np.tile(seeds.totals / seeds.totals.sum(), (len(points), 1))
        is_classed, mix_error = seeds.mask(len(points)), MIX_ERRORS[0]
        aligned, gains, of_gains = points, np.ones(members.shape[1]), 0.0
        for round_ in range(1 + ROUNDS):
            if round_ and (winners := _classify(aligned, sizes, seeds)) is not None:
                classes, mix_error = np.eye(seeds.n_classes)[winners], MIX_ERRORS[1]
                is_classed = np.ones(len(points), bool)
                means = _class_means(aligned, classes * sizes[:, None])
                gains, of_gains = _shrunk_gains(points, sizes, members, classes @ means)
            classes[seeds.vertices] = seeds.state
            known = classes * (sizes * is_classed)[:, None]
            means = _class_means(aligned, known)
            residuals = points / (members @ gains)[:, None] - classes @ means
            offsets, of_offsets = _shrunk_means(residuals, sizes, members, known, means, mix_error)
            effects = cls(gains, offsets, of_gains + of_offsets)
            aligned = effects.remove(points, members)
        return effects

    def remove(self, points: NDArray, members: sp.csr_array) -> NDArray:
        """Return the points as one batch would have measured them all."""
        return points / (members @ self.gains)[:, None] - members @ self.offsets


def _classify(points: NDArray, sizes: NDArray, seeds: Seeds) -> NDArray | None:
    """Leave out each seed's label, since guessed classes lie further apart than true ones."""
    if (features := Features.of(Rows.of(points), sizes, seeds.vertices, seeds.classes)) is None:
        return None
    found = kernel_ridge.fit(features, seeds)
    winners = found.values.argmax(axis=1)
    winners[seeds.vertices[seeds.can_hide]] = found.left_out[seeds.can_hide].argmax(axis=1)
    return winners


def _class_means(points: NDArray, weights: NDArray) -> NDArray:
    return weights.T @ points / (weights.sum(axis=0)[:, None] + _TINY)


def _shrunk_gains(
    points: NDArray, sizes: NDArray, members: sp.csr_array, expected: NDArray
) -> tuple[NDArray, float]:
    """Regress each batch's points on the `expected` ones, and shrink the slopes toward 1."""
    totals = (members.T @ sizes)[:, None] + _TINY
    points, expected = (
        each - members @ (members.T @ (sizes[:, None] * each) / totals)
        for each in (points, expected)
    )
    products, squares = (sizes * (expected * each).sum(axis=1) for each in (points, expected))
    if products.sum() <= _TINY * sizes @ (points**2).sum(axis=1):
        return np.ones(len(totals)), 0.0
    misses = products * squares.sum() / products.sum() - squares
    spread = members.T @ squares + _TINY * squares.sum()
    errors = (misses @ misses / squares.sum() + _TINY * squares.sum()) / spread
    excess, variance = _shrunk(members.T @ misses / spread, errors)
    return (1 + excess).clip(min=_LEAST_GAIN), variance


def _shrunk(found: NDArray, errors: NDArray) -> tuple[NDArray, float]:
    """Return the posterior means of some effects around 0, and their variance by Fisher scoring."""
    variance = float(np.average(found**2, weights=1 / errors))
    for _ in range(EM_STEPS):
        excess = np.average(found**2 - errors, weights=(variance + errors) ** -2.0)
        variance = max(float(excess), 0.0)
    return found * variance / (variance + errors), variance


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
    offsets, size = _shrunk(found, errors)
    return offsets @ axes.T @ within, size


def _one_level(graph: SampleGraph, exponent: float, n_classes: int, backend: Backend) -> Levels:
    diffusion = make_diffusion(graph, exponent, n_classes, backend)
    return Levels(graph, Coarsening.none(graph), diffusion, diffusion)


def _moved(transform: Any, project: Any, effects: Effects, points: Any, members: Any) -> NDArray:
    return effects.remove(to_numpy(project(transform(points))), members).astype(np.float32)
