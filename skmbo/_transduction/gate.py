"""Weigh the graph against the feature models, where the graph was built from those features."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants, Evidence
from skmbo._transduction.seeded_graph import SeededGraph

_TOLERANCE = 1e-2
_FLOOR = 1e-2  # keeps the logarithm of a share finite, and steady near 0


def gather_evidence(
    seeded: SeededGraph,
    parts: list[NDArray],
    tried: NDArray,
    n_columns: float,
    constants: Constants,
) -> Evidence:
    """Measure what tells which of the graph, the kernel and the means to trust.

    `parts` holds their scores, in that order, and `tried` the classes after the graph's trial.
    """
    by_graph, by_kernel, by_means = parts
    seeds, row_shares = seeded.seeds, seeded.vertex_weights / seeded.vertex_weights.sum()
    per_class = len(seeds.vertices) / seeds.n_classes
    smoothed = seeded.diffusion.loosened(_TOLERANCE).heat(by_graph, constants.roughness_time)
    overruled = row_shares @ (smoothed.argmax(axis=1) != by_graph.argmax(axis=1))
    graph_cut = _cut_over_chance(seeded, tried)
    mean_cut = _cut_over_chance(seeded, by_means.argmax(axis=1))
    dissent = row_shares @ ((by_graph - by_kernel) ** 2).sum(axis=1)
    dissent /= row_shares @ (by_graph**2 + by_kernel**2).sum(axis=1) or 1
    beliefs = softmax(constants.sharpness_of_scores * by_means[seeds.vertices], axis=1)
    misses = (1 - (beliefs * seeds.state).sum(axis=1)).sum()
    return Evidence(
        baseline=1.0,
        labels=-np.log(1 / per_class + 1 / constants.max_labels_per_class),
        columns=np.log(n_columns),
        graph_roughness=np.log(overruled + _FLOOR),
        kernel_dissent=np.log(dissent + _FLOOR),
        mean_misses=np.log((misses + 0.5) / (len(beliefs) + 1) / (1 - 1 / seeds.n_classes)),
        mean_cut=np.log(mean_cut + _FLOOR / 10),
        # In many dimensions, categories leave gaps everywhere, and a gap says little.
        gap=np.log((graph_cut + _FLOOR / 100) / (mean_cut + _FLOOR / 100)) / max(n_columns, 2) ** 2,
    )


def gate(evidence: Evidence, constants: Constants) -> NDArray:
    """Return the log-odds of the graph, the kernel and the means."""
    slopes = np.array([constants.kernel_gate, constants.mean_gate])
    return np.r_[0, slopes @ np.array(evidence)]


def _cut_over_chance(seeded: SeededGraph, winners: NDArray) -> float:
    """Return the edge weight between classes, over what it would be if they were shuffled."""
    cuts, volumes = seeded.cuts_and_volumes(winners)
    if np.count_nonzero(volumes) < 2:  # one class for all is no better than chance
        return 1.0
    return float(cuts.sum() / (volumes.sum() - volumes @ volumes / volumes.sum()))
