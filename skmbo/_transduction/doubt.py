"""Weigh each label as evidence, where labels may be wrong."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from skmbo._constants import Constants
from skmbo._transduction.calibration import Calibration
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds

_FLOOR = 1e-6  # of a belief, so that every pull is finite and no class is left without a source


def reconsider(
    seeded: SeededGraph, held_out: NDArray, model: Calibration, constants: Constants
) -> SeededGraph:
    """Replace each label by the chance of each class, given that label and all the others.

    A label is taken to be either right, or drawn at random at a rate that is fitted too. A class's
    only label stays, since nothing can confirm it.
    """
    seeds = seeded.seeds
    label_odds = np.log1p(seeds.n_classes * (1 - model.noise) / model.noise)
    # Part of the prior is taken out, or all labels of a rare class could pass for noise.
    logits = model.logits(held_out) - constants.doubt_balance * np.log(model.mix)
    logits += label_odds * seeds.counts
    beliefs = np.where(seeds.can_hide[:, None], softmax(logits, axis=1), seeds.state)
    beliefs += _FLOOR * (seeds.state - beliefs)
    believed = replace(seeds, counts=beliefs * seeds.counts.sum(axis=1, keepdims=True))
    return replace(seeded, seeds=believed)


def label_pull(seeds: Seeds, constants: Constants) -> NDArray:
    """Return the potential at seeds that are not pinned. A sure one outweighs all neighbours."""
    logs = np.log(seeds.state + _FLOOR)
    return constants.label_pull * (logs - logs.mean(axis=1, keepdims=True))
