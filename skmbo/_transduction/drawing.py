"""Let the potential draw the class shares, under a soft pull toward other evidence."""

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.algebra import drop_noise
from skmbo._feature_models.rowwise import row_softmax
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.shares import drawn_shares, scale_into
from skmbo._transduction.summary import summarize

_MAX_STEPS, _TOLERANCE = 80, 1e-9
_TINY = 1e-100


def draw_toward(
    seeded: SeededGraph, potential: NDArray, votes: NDArray, bounds: NDArray, constants: Constants
) -> NDArray:
    """Return the shares of argmax(S + bonus), within the bounds.

    The `votes` have a sum c, and name a mix π for the unlabelled vertices. A class that draws the
    share m of them gets the bonus c·log(π/m). Where the classes overlap, a small bonus moves many
    rows, and the votes prevail. Where a gap parts them, it moves none, and the gap does.
    """
    free, floors = ~seeded.labeled.mask(seeded.n_vertices), seeded.shares_at(seeded.labeled)
    if not free.any():
        return scale_into(drawn_shares(seeded, potential), *bounds)
    leanings, weights = summarize(potential[free], seeded.vertex_weights[free])
    row_softmax(leanings, constants.draw_sharpness, out=leanings)
    leanings = np.add(leanings, _TINY, order="F")  # products with long columns are faster
    free_share = seeded.vertex_weights[free].sum() / seeded.vertex_weights.sum()

    def draw(limits: NDArray) -> NDArray:
        free_limits = np.maximum((limits - floors) / free_share, _TINY)
        bonuses = _bonuses(leanings, weights, votes, free_limits, constants.draw_sharpness)
        return drawn_shares(seeded, potential + drop_noise(bonuses))

    shares = draw(np.array([floors, np.ones(len(floors))]))
    allowed = scale_into(shares, *bounds)
    if np.allclose(allowed, shares, rtol=0, atol=1e-12):
        return allowed
    # Hold the classes that met a bound, and draw again: their neighbours make up the difference.
    limits = np.where(np.isclose(allowed, bounds, rtol=1e-9, atol=0).any(axis=0), allowed, bounds)
    return scale_into(draw(limits), *limits)


def _bonuses(
    leanings: NDArray, weights: NDArray, votes: NDArray, bounds: NDArray, sharpness: float
) -> NDArray:
    """Solve for a softened argmax, by the scaling algorithm of Chizat et al. (2018)."""
    mix, scales = votes / (votes.sum() or 1) + _TINY, np.ones(len(votes))
    firmness = 1 - 1 / (1 + sharpness * votes.sum())
    for _ in range(_MAX_STEPS):
        per_scale = (weights / (leanings @ scales)) @ leanings
        wanted = ((mix / per_scale) ** firmness).clip(*bounds / per_scale)
        scales, last = wanted.clip(_TINY, 1 / _TINY), scales
        if np.abs(scales / last - 1).max() < _TOLERANCE:
            break
    return np.log(scales) / sharpness
