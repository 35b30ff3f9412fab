"""Take one vertex's logits apart: by learner, and by the seeds that they lean on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.base import Backend
from skmbo._input.labels import Labels
from skmbo._input.targets import Prior
from skmbo._learners import poisson, run_learners
from skmbo._learners.task import Seeds
from skmbo._model.evidence import Evidence
from skmbo._model.levels import Levels
from skmbo._model.pipeline import find_shares
from skmbo._model.posing import pose_task
from skmbo._model.refinement import SplitLogits
from skmbo._model.scheme import SchemeSettings
from skmbo._model.stacking import fitted_coefficients, saturate, stack


class Attribution(NamedTuple):
    """The parts of a vertex's logits.

    Attributes
    ----------
    weights : dict
        Each learner's part of the stacking weights.
    terms : dict of ndarray of shape (n_classes,)
        Each learner's term, and that of any batch. At a seed, they leave its labels out.
    biases : ndarray of shape (n_classes,)
        Those of the stacking.
    is_known : bool
        Whether any learner can know anything of the vertex.
    centre : int
        The coarse vertex that stands for it.
    seeds : ndarray of shape (n_seeds,)
        The fine vertices that are seeds.
    sways : ndarray of shape (n_seeds, n_classes)
        How the scores of Poisson learning would change without each.
    """

    weights: dict[str, float]
    terms: dict[str, NDArray]
    biases: NDArray
    is_known: bool
    centre: int
    seeds: NDArray
    sways: NDArray


def attribute(
    levels: Levels,
    labels: Labels,
    prior: Prior,
    scheme: SchemeSettings,
    backend: Backend,
    vertex: int,
) -> Attribution:
    """Run the learners and the stacking again, and bring each term to the fine level alone."""
    fitted, given = fitted_coefficients(), Seeds.gather(labels, levels.coarse.graph)
    task, fine, prior = pose_task(levels, given, labels, prior, scheme, backend)
    learned, centre = run_learners(task, fitted["learners"]), levels.coarse.aggregates[vertex]
    evidence = Evidence.gather(task, learned)
    stacked = stack(list(learned), evidence, fitted, scheme.feature_weight, scheme.pin_labels)

    seeds, terms = task.centres[task.seeds.vertices], {}
    for m, (name, each) in enumerate(learned.items()):
        weight, rate = stacked.weights[m], stacked.saturations[m]
        terms[name] = weight * saturate(each.scores[centre].astype(float), rate)
        if not (levels.are_one or vertex in seeds):
            alone = stacked._replace(
                weights=weight[None], saturations=rate[None], biases=0 * stacked.biases
            )
            split = SplitLogits.of(levels, task, fine, {name: each}, alone)
            terms[name] = split.total().take(np.r_[vertex])[0]
    logits = stacked.logits(each.scores for each in learned.values())
    by_batch = find_shares(task, labels, logits, stacked, prior, fitted)[2]
    if by_batch is not None and (batches := levels.fine.batches) is not None:
        terms["batch shares"] = (levels.fine.members(batches)[[vertex]] @ by_batch)[0]
    sways = poisson.sway(task, centre)
    weights = dict(zip(learned, (stacked.weights / stacked.weights.sum()).tolist(), strict=True))
    return Attribution(
        weights, terms, stacked.biases, bool(task.known[centre]), centre, seeds, sways
    )
