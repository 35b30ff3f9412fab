"""Weigh the graph against the feature models, where the graph was built from those features."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants, Evidence
from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.rowwise import centre_rows, row_softmax, row_winners
from skmbo._transduction.partition import Partition
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.trials import Trials

_TOLERANCE = 1e-2
# These keep the logarithm of a share finite, and steady near 0.
_ROW_FLOOR, _CUT_FLOOR, _GAP_FLOOR = 1e-2, 1e-3, 1e-4


def gate(trials: Trials, parts: list[NDArray], n_columns: float) -> tuple[NDArray, Evidence]:
    """Return the log-odds of the graph, the kernel and the means, and the evidence for the models.

    `parts` holds their scores, in that order.
    """
    seeded, constants = trials.seeded, trials.constants
    by_graph, by_kernel, by_means = parts
    mean_cut = Partition.by(by_means, seeded).cut_over_chance
    per_class = len(seeded.seeds.vertices) / seeded.seeds.n_classes
    evidence = Evidence(
        baseline=1.0,
        labels=-np.log(1 / per_class + 1 / constants.enough_labels),
        columns=np.log(n_columns),
        graph_roughness=np.log(_roughness(seeded, by_graph, constants) + _ROW_FLOOR),
        kernel_dissent=np.log(_dissent(seeded, by_graph, by_kernel) + _ROW_FLOOR),
        mean_misses=np.log(_misses_over_chance(seeded, by_means, constants)),
        mean_cut=np.log(mean_cut + _CUT_FLOOR),
    )
    for_models = np.array([constants.kernel_gate, constants.mean_gate]) @ np.array(evidence)
    for_graph = constants.gap_weight * _gap(trials, mean_cut, n_columns, constants)
    return drop_noise(np.r_[for_graph, for_models + constants.model_bonus]), evidence


def firmness(trials: Trials) -> NDArray:
    """Return scores for the classes of the graph's trials, which vanish unless the cut is clean.

    Far from all labels the potential is faint, and the feature models are sure even where they
    are wrong. These scores keep them from overturning a whole cluster there.
    """
    seeded, constants = trials.seeded, trials.constants
    scores = np.zeros((seeded.n_vertices, seeded.seeds.n_classes))
    for trial in trials.outcomes:
        scores[np.arange(len(scores)), trial.winners] += trial.weight * trial.cleanness
    centre_rows(scores, seeded.pool)
    scores *= constants.firm_weight / (1 - 1 / seeded.seeds.n_classes)
    return scores


def _gap(trials: Trials, mean_cut: float, n_columns: float, constants: Constants) -> float:
    """Measure how plainly a gap parts the classes.

    In two or three dimensions, a boundary far cleaner than the means' straight one reveals shapes
    such as rings. In more, categories leave gaps everywhere, so a gap counts only if the means find
    it too, and no rows are left over.
    """
    graph_cut = np.prod([(trial.cut + _GAP_FLOOR) ** trial.weight for trial in trials.outcomes])
    fading = (2 / max(n_columns, 2)) ** constants.gap_fading
    flaws = graph_cut + mean_cut + np.mean(~trials.seeded.reached) / 10
    curved = fading * np.log1p((mean_cut + _GAP_FLOOR) / graph_cut)
    return float(curved + np.log1p((constants.clean_cut / flaws) ** 2))


def _roughness(seeded: SeededGraph, potential: NDArray, constants: Constants) -> float:
    smoothed = seeded.diffusion.loosened(_TOLERANCE).heat(potential, constants.roughness_time)
    is_overruled = row_winners(smoothed, seeded.pool) != row_winners(potential, seeded.pool)
    return float(np.average(is_overruled, weights=seeded.vertex_weights))


def _dissent(seeded: SeededGraph, scores: NDArray, others: NDArray) -> float:
    """Return 0 for equal scores, and 1 for unrelated ones."""
    own, shared, other = (
        seeded.vertex_weights @ np.einsum("ij,ij->i", *pair)
        for pair in combinations_with_replacement((scores, others), 2)
    )
    return float((own + other - 2 * shared) / (own + other or 1))


def _misses_over_chance(seeded: SeededGraph, scores: NDArray, constants: Constants) -> float:
    seeds = seeded.seeds
    beliefs = row_softmax(scores[seeds.vertices], constants.sharpness_of_scores)
    misses = len(beliefs) - (beliefs * seeds.state).sum()
    return float((misses + 0.5) / (len(beliefs) + 1) / (1 - 1 / seeds.n_classes))
