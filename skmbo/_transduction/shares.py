"""Arithmetic on class shares."""

import numpy as np
from numpy.typing import NDArray

from skmbo._feature_models.rowwise import row_maxima
from skmbo._input.prior import Prior
from skmbo._transduction.seeded_graph import SeededGraph


def drawn_shares(seeded: SeededGraph, potential: NDArray) -> NDArray:
    """Return the class shares of argmax S. Tied classes split a vertex."""
    leads = potential >= (row_maxima(potential) - 1e-12)[:, None]
    vertices, classes = np.divmod(np.flatnonzero(leads), leads.shape[1])
    parts = (seeded.vertex_weights * ~seeded.pinned)[vertices] / np.bincount(vertices)[vertices]
    masses = np.bincount(classes, parts, leads.shape[1])
    return masses / seeded.vertex_weights.sum() + seeded.pinned_shares


def feasible_bounds(prior: Prior, floors: NDArray) -> NDArray:
    """Return the least and the greatest share of each class, widened to what the pins hold."""
    given = prior.bounds(len(floors))
    low, high = np.maximum(given, floors)
    if prior.shares is not None or low.sum() > 1:
        wanted = given[0]
        low = high = raise_to(wanted / wanted.sum(), floors) if wanted.any() else floors
    return np.array([low, high])


def raise_to(shares: NDArray, floors: NDArray) -> NDArray:
    """Raise shares to their floors, at the expense of the others in proportion."""
    return scale_into(shares, floors, np.ones_like(floors))


def scale_into(shares: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Scale by the one factor at which the clipped shares sum to 1."""
    if (low == high).all():
        return low / low.sum()
    if ((low <= shares) & (shares <= high)).all():
        return shares
    shares = np.maximum(shares, 1e-300)
    factors = np.sort(np.r_[low / shares, high / shares])
    totals = [np.clip(factor * shares, low, high).sum() for factor in factors]
    scaled = np.clip(np.interp(1, totals, factors) * shares, low, high)
    return scaled / scaled.sum()
