"""Decide the share of the mass that each class holds."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, chdtr

# Wide: on the benchmark sets the graph's shares were nearer the truth than a few labels' fractions.
_CONFIDENCE = 0.999


def graph_shares(potential: NDArray, weights: NDArray, pinned: NDArray, seeded: NDArray) -> NDArray:
    """Return the class shares of argmax S. Tied classes split a row; `pinned` rows are `seeded`."""
    leads = potential >= potential.max(axis=1, keepdims=True) - 1e-12
    leads[pinned] = False
    masses = (weights / np.maximum(leads.sum(axis=1), 1)) @ leads + weights[pinned] @ seeded
    return masses / masses.sum()


def fraction_intervals(counts: NDArray, confidence: float = _CONFIDENCE) -> tuple[NDArray, NDArray]:
    """Return the Jeffreys interval of each class's fraction among the labels."""
    tail, others = (1 - confidence) / 2, counts.sum() - counts
    return tuple(betaincinv(counts + 0.5, others + 0.5, level) for level in (tail, 1 - tail))


def heed_counts(shares: NDArray, counts: NDArray) -> NDArray:
    """Move the shares into the intervals of the labelled fractions, unless those were chosen."""
    low, high = fraction_intervals(counts)
    if _look_chosen(counts) or ((low <= shares) & (shares <= high)).all():
        return shares
    return _scale_into(shares, low, high)


def raise_to(shares: NDArray, floors: NDArray) -> NDArray:
    """Raise shares to their floors, at the expense of the others in proportion."""
    if (shares >= floors).all():
        return shares
    return _scale_into(shares, floors, np.ones_like(floors))


def _look_chosen(counts: NDArray) -> bool:
    """Say whether the counts are more even than a random sample's would be, of any data."""
    unevenness = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    return bool(np.ptp(counts) <= 1 or chdtr(len(counts) - 1, unevenness) < 0.01)


def _scale_into(shares: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Scale by the one factor at which the clipped shares sum to 1."""
    shares = np.maximum(shares, 1e-300)
    factors = np.sort(np.r_[low / shares, high / shares])
    totals = [np.clip(factor * shares, low, high).sum() for factor in factors]
    scaled = np.clip(np.interp(1, totals, factors) * shares, low, high)
    return scaled / scaled.sum()
