"""What the features teach, and how far to trust it beside the graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._constants import Constants, Evidence
from skmbo._feature_models.frame import Frame
from skmbo._feature_models.kernel import KernelModel
from skmbo._feature_models.means import MeanModel
from skmbo._transduction.feature_scores import Features, Scored, score_by_kernel, score_by_means
from skmbo._transduction.gate import firmness, gate
from skmbo._transduction.potential import Potential
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds
from skmbo._transduction.stacking import weigh_on_hidden_labels
from skmbo._transduction.trials import Trials
from skmbo._transduction.walked_means import Walk, score_by_walked_means


@dataclass(frozen=True)
class Lessons:
    """The feature models of one fit.

    Attributes
    ----------
    frame : Frame
        The coordinates of the models.
    kernel, linear : Scored
        The models, with their scores of each vertex's own features.
    parts : list of ndarray of shape (n_vertices, n_classes)
        The graph's potential, the kernel's term and the means' term, on the whole graph.
    held_out : list of ndarray of shape (n_seeds, n_classes)
        The two models' terms at the seeds, each as it is when its own labels are hidden.
    log_odds : ndarray of shape (3,)
        How far to trust each part.
    evidence : Evidence or None
        What the gate made those from. A network has none.
    firmness : ndarray or float
        What holds the reached vertices to a clean labelling by the graph. A network has 0.
    """

    frame: Frame
    kernel: Scored[KernelModel]
    linear: Scored[MeanModel]
    parts: list[NDArray]
    held_out: list[NDArray]
    log_odds: NDArray
    evidence: Evidence | None = None
    firmness: NDArray | float = 0.0


def learn_beside_neighbors(features: Features, trials: Trials) -> Lessons:
    """Learn from the features that the graph was built from."""
    seeded, constants = trials.seeded, trials.constants
    seeds, by_graph = seeded.seeds.within(seeded.reached), seeded.pad(trials.potential.scores, 0)
    kernel, by_kernel = score_by_kernel(features, seeds, constants)
    linear = score_by_means(features, seeds, by_graph, constants)
    parts = [by_graph, kernel.scores, linear.scores]
    firm = firmness(trials)  # this runs the trials, before the copies below take up room
    reached_parts = [trials.potential.scores, *map(seeded.restrict, parts[1:])]
    log_odds, evidence = gate(trials, reached_parts, features.effective_columns)
    held_out = [by_kernel, linear.scores[seeds.vertices]]  # one row barely moves a mean of all
    return Lessons(features.frame, kernel, linear, parts, held_out, log_odds, evidence, firm)


def learn_beside_edges(
    features: Features,
    seeded: SeededGraph,
    edges: sp.csr_array,
    spread: Callable[[SeededGraph, Constants], Potential],
    constants: Constants,
) -> Lessons:
    """Learn from the features of a network's nodes. `spread` gives the graph's potential."""
    walk = Walk.along(edges, constants.network_steps)

    def learn(seeds: Seeds) -> Lessons:
        potential = spread(replace(seeded, seeds=seeds.among(seeded.reached)), constants)
        kernel, _ = score_by_kernel(features, seeds, constants)
        linear, averaged = score_by_walked_means(features, seeds, walk, constants)
        parts = [seeded.pad(potential.scores, 0), kernel.scores, averaged]
        return Lessons(features.frame, kernel, linear, parts, [], np.zeros(len(parts)))

    seeds = seeded.seeds.within(seeded.reached)
    lessons = learn(seeds)
    log_odds, (_, *held_out) = weigh_on_hidden_labels(
        lambda shown: learn(shown).parts, features, seeds, lessons.parts, constants
    )
    return replace(lessons, held_out=held_out, log_odds=log_odds)
