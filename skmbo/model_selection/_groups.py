"""Which labelled rows are hidden together: the user's groups, or else near copies.

A tested row should lie as far from the shown labels as an unlabelled row does (Milà, Mateu, Pebesma
and Meyer, 2022). So labelled rows are joined by single linkage, up to the distance at which the
joins most exceed what the unlabelled rows' distances to their nearest labels would explain.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from skmbo._backends import open_backend, to_memory
from skmbo._backends.arrays import compact, largest_entries
from skmbo._backends.base import Rows
from skmbo._input.labels import Labels
from skmbo._input.names import rough_points
from skmbo._input.tables import as_array
from skmbo.graph._neighbors import base_metric, last_distances, stack_lists, to_matrix
from skmbo.graph._points import Points, merge_copies, read_points
from skmbo.graph._sample_graph import SampleGraph

_CHANCE = 3.0  # standard errors of the number of joins
_LOOSE_SHARES = 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.4  # of the usual distance to a label
_N_UNLABELED, _N_NEIGHBORS = 2000, 15


class _Distances(NamedTuple):
    """How near the labels are to each other, and to a sample of the unlabelled rows.

    Attributes
    ----------
    gaps : CSR array of shape (n_seeds, n_seeds)
        The distances between near seeds, which are the distinct labelled rows.
    seed_of_row : ndarray of shape (n_labels,)
        That of each labelled row.
    nearest, reaches : ndarray of shape (n_sampled,)
        The nearest seed of each unlabelled row, and the distance to it.
    """

    gaps: sp.csr_array
    seed_of_row: NDArray
    nearest: NDArray
    reaches: NDArray


def read_groups(groups: Any, n_rows: int) -> NDArray:
    """Return a number for each row's group."""
    groups = to_memory(groups, "groups")
    names = np.asarray(groups) if isinstance(groups, list | tuple) else as_array(groups)
    if names.shape != (n_rows,):
        raise ValueError(
            f"groups has shape {names.shape}, and there are {n_rows:,} rows. Pass one group for "
            "each row, labelled or not."
        )
    with suppress(TypeError):
        if (names == names).all():
            return np.unique(names, return_inverse=True)[1]
    raise ValueError(
        "groups mixes kinds of values, or has gaps. Use only numbers or only strings, and give "
        "each row that has no group one of its own."
    )


def find_groups(source: Any, labels: Labels, groups: Any = None) -> NDArray:
    """Return a number for each row's group. `source` is a `SampleGraph`, or any X.

    Without `groups`, each labelled row forms one with its near copies, and each other row its own.
    """
    numbers = np.arange(len(labels.codes))
    if groups is not None:
        return read_groups(groups, len(numbers))
    labeled, others = np.flatnonzero(labels.labeled), np.flatnonzero(~labels.labeled)
    if len(labeled) < 2 or (distances := _measure(source, labeled, others)) is None:
        return numbers
    parts = _link(distances, labels.codes[labeled])
    _, first, joined = np.unique(parts, return_index=True, return_inverse=True)
    numbers[labeled] = labeled[first[joined]]
    return numbers


def count_groups(codes: NDArray, groups: NDArray) -> NDArray:
    """Count the groups in which each class has a label. A code of −1 is none."""
    return np.bincount(np.unique(np.c_[codes, groups][codes >= 0], axis=0)[:, 0])


def leave_too_few(codes: NDArray, copies: NDArray) -> bool:
    """Say whether hiding these groups whole would leave most classes untested."""
    n_testable = np.count_nonzero(np.bincount(codes[codes >= 0]) > 1)
    return bool(2 * np.count_nonzero(count_groups(codes, copies) > 1) < n_testable)


def as_one_case(weights: NDArray, copies: NDArray) -> NDArray:
    """Share the weight of one row among each group of near copies."""
    return weights / np.bincount(copies)[copies]


def _measure(source: Any, labeled: NDArray, others: NDArray) -> _Distances | None:
    """Return None if the source tells no distances."""
    if isinstance(source, SampleGraph):
        others = _sample(others[source.vertex_of_row[others] >= 0])
        vertices = source.vertex_of_row[labeled], source.vertex_of_row[others]
        if source.points is None or source.is_network or source.points.stride > 1:
            return _along_edges(source.edges, *vertices)
        return _between_points(source.points.rows, base_metric(source.settings.metric), *vertices)
    rows = np.union1d(labeled, others := _sample(others))
    if source is None or (table := rough_points(source, rows)) is None:
        return None
    with open_backend(None) as backend:
        prepared = read_points(Rows.of(table), "euclidean", backend)
        points, vertex_of = merge_copies(*prepared, "euclidean")
    vertices = vertex_of[rows.searchsorted(labeled)], vertex_of[rows.searchsorted(others)]
    return _between_points(points.rows, "euclidean", *vertices)


def _sample(rows: NDArray) -> NDArray:
    return np.random.default_rng(0).permutation(rows)[:_N_UNLABELED]


def _between_points(rows: Rows, metric: str, labeled: NDArray, others: NDArray) -> _Distances:
    seeds, seed_of_row = np.unique(labeled, return_inverse=True)
    asked, place_of_row = np.unique(others, return_inverse=True)
    with open_backend(None) as backend:
        points = Points.of(rows.select(seeds), metric).searched(_N_NEIGHBORS, "auto", 0, backend)
        lists = points.lists
        assert lists is not None
        if len(asked):
            found = stack_lists(points.query(rows.select(asked), 1, backend).collect())
            nearest, reaches = found.indices[place_of_row, 0], found.distances[place_of_row, 0]
        else:  # even along a line, a row's nearest neighbour is about this far
            nearest, reaches = seed_of_row, last_distances(lists)[seed_of_row] / _N_NEIGHBORS
    return _Distances(to_matrix(lists, lists.distances, len(seeds)), seed_of_row, nearest, reaches)


def _along_edges(edges: sp.csr_array, labeled: NDArray, others: NDArray) -> _Distances | None:
    """Take an edge's length to be 1 over its weight."""
    if len(others) == 0:
        return None
    seeds, seed_of_row = np.unique(labeled, return_inverse=True)
    gaps, links = (edges[each][:, seeds].astype(np.float64) for each in (seeds, others))
    with np.errstate(divide="ignore", over="ignore"):
        gaps.data = 1 / gaps.data
        reaches = 1 / largest_entries(links)
    reaches[np.isin(others, seeds)] = 0
    # Most rows have no edge to a label, so their classes are not told apart.
    return _Distances(gaps, seed_of_row, np.resize(seed_of_row, len(others)), reaches)


def _link(distances: _Distances, codes: NDArray) -> NDArray:
    """Return a group for each labelled row."""
    gaps, seed_of_row, nearest, reaches = distances
    # Labels that were picked lie closer together in a rare class, and so do its other rows to them.
    class_of_seed = np.zeros(gaps.shape[0], int)
    class_of_seed[seed_of_row] = codes
    order = np.argsort(reaches)
    classes = class_of_seed[nearest[order]]
    expected = np.r_[0, np.cumsum(np.bincount(codes)[classes] / np.bincount(classes)[classes])]
    expected = np.maximum(expected, np.linspace(0, len(codes), len(expected)))

    gaps.data = np.maximum(gaps.data, np.finfo(gaps.dtype).tiny)  # SciPy takes 0 for no edge
    tree = minimum_spanning_tree(compact(gaps))
    usual = np.median(reaches)
    radii = np.r_[0, np.sort(tree.data[tree.data <= usual])]
    n_joins = len(codes) - gaps.shape[0] + np.arange(len(radii))
    by_chance = expected[reaches[order].searchsorted(radii, side="right")]
    # One close pair may be chance too, unless its rows are equal.
    excess = n_joins - by_chance - _CHANCE * np.sqrt(by_chance) - (radii > 0)
    if excess.max() <= 0:
        return np.arange(len(codes))

    # Rows of one source are less alike than copies. They may not take up most of a class.
    tree, limits = tree.tocoo(), np.full(gaps.shape[0], radii[excess.argmax()])
    for share in _LOOSE_SHARES:
        is_kept = tree.data <= limits[tree.row]
        kept = sp.coo_array((is_kept[is_kept], (tree.row[is_kept], tree.col[is_kept])), tree.shape)
        parts = connected_components(kept, directed=False)[1]
        sizes = np.bincount(parts[seed_of_row])[parts]
        is_large = np.isin(parts, parts[2 * sizes > np.bincount(codes)[class_of_seed]])
        limits[is_large] = np.minimum(limits[is_large], share * usual)
    return parts[seed_of_row]
