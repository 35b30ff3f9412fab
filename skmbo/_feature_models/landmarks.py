"""Sample the labelled points in a way that ignores their order, and the scale and offset of X."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo.graph._index.rows import Rows

MAX_LANDMARKS = 512  # every row is compared with each
_STRIPES = 7.3  # for each median deviation; a whole number would tie the rows that define it


def rank_within_class(labeled: Rows, classes: NDArray, *tie_breaks: NDArray) -> NDArray:
    """Rank the points of each class from 0, in an order that is as good as random.

    The order is that of their places within narrow stripes across one fixed direction. Unlike a
    seeded shuffle, it barely changes when a label is added. `tie_breaks` order equal points.
    """
    direction = np.random.default_rng(0).standard_normal(labeled.n_columns)
    heights = labeled.map(partial(_project, direction / (4 * np.abs(direction).sum()))).gather()
    heights -= np.median(heights)
    with np.errstate(over="ignore"):
        stripes = _STRIPES * (heights / (np.median(np.abs(heights)) or 1))
    # The shift keeps the median points, which lie on a stripe's edge, from jumping by rounding.
    order = np.lexsort((*tie_breaks, (np.clip(stripes, -1e15, 1e15) + 0.5) % 1, classes))
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    return ranks


def choose_landmarks(labeled: Rows, classes: NDArray) -> NDArray:
    """Return the rising positions of the landmarks, which are taken from the classes in turn."""
    if len(classes) <= MAX_LANDMARKS:
        return np.arange(len(classes))
    return np.sort(np.lexsort((classes, rank_within_class(labeled, classes)))[:MAX_LANDMARKS])


def _project(direction: NDArray, points: Any) -> NDArray:
    if sp.issparse(points):
        return points @ direction
    return np.einsum("ij,j->i", points, direction)  # BLAS may round equal rows differently
