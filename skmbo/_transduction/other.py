"""Guess seeds for the class that needs no label: where the labels of the others reach least."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._input.prior import Prior
from skmbo._runtime.threads import Pool
from skmbo._transduction.novelty import Novelty
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.seeds import Seeds, components
from skmbo.graph._sample_graph import SampleGraph

_MAX_GUESSES_PER_LABEL = 9
_TRACE = 1e-12


def guess_other(
    graph: SampleGraph,
    seeds: Seeds,
    other: int,
    prior: Prior,
    exponent: float,
    pool: Pool,
    constants: Constants,
) -> tuple[Seeds, Prior]:
    """Return the seeds with guesses for the class `other`, and the prior with a limit for it.

    The guesses lie evenly among as many of the most novel vertices as its share. From then on it
    is a class like any other, except that the scheme may overrule them.
    """
    novelty = Novelty.measure(graph, seeds, other, exponent, pool, constants)
    bounds = prior.bounds(seeds.n_classes)
    share, most = prior.room_of(other, seeds.n_classes)
    if share < most:
        estimate, error = novelty.unexplained_share(constants)
        share = float(np.clip(estimate, share, most))
        if not seeds.totals[other]:  # guesses in the wrong place must not draw a whole class
            bounds[1, other] = min(most, share + constants.other_growth * min(share, error))
            prior = replace(prior, ranges=bounds.T)

    per_label = share / max(1 - share, share / _MAX_GUESSES_PER_LABEL)
    n_guesses = max(constants.min_guesses, round(per_label * len(seeds.vertices)))
    return _with_guesses(seeds, novelty.most_novel(share, n_guesses, constants), other), prior


def explained(
    graph: SampleGraph, seeded: SeededGraph, state: NDArray, other: int | None
) -> NDArray:
    """Mark the vertices that a label reaches, and those that a guess won for the class `other`."""
    if other is None:
        return seeded.reached
    labeled = seeded.labeled.within(seeded.reached)
    is_other = seeded.reached & (state.argmax(axis=1) == other)
    return labeled.reach(components(graph.edges)) | is_other


def _with_guesses(seeds: Seeds, guesses: NDArray, other: int) -> Seeds:
    counts = np.zeros((len(guesses), seeds.n_classes))
    counts[:, other] = 1
    vertices = np.r_[seeds.vertices, guesses]
    is_guess = np.r_[seeds.is_guess, np.ones(len(guesses), bool)]
    joined = Seeds(vertices, np.r_[seeds.counts, counts], is_guess).select(np.argsort(vertices))
    if not joined.counts[:, other].any():  # every row is labelled
        joined.counts[:, other] = _TRACE  # keeps the class's sums finite
    return joined
