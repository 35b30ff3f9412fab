"""Which labelled rows are hidden together: the user's groups, or else near copies.

A tested row should lie as far from the shown labels as an unlabelled row does (Milà, Mateu, Pebesma
and Meyer, 2022). So labelled rows are joined by single linkage, up to the distance at which the
joins most exceed what the unlabelled rows' distances to their nearest labels would explain.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from skmbo._backends import open_backend, to_memory
from skmbo._backends.arrays import compact
from skmbo._backends.base import Backend, Rows
from skmbo._input.labels import Labels
from skmbo._input.names import rough_points, surroundings
from skmbo._input.tables import as_array
from skmbo._messages import warn
from skmbo._model.origins import find_strangers
from skmbo.graph._neighbors import base_metric, stack_lists, to_matrix
from skmbo.graph._points import Points, merge_copies, read_points
from skmbo.graph._sample_graph import SampleGraph

_CHANCE = 3.0  # standard errors of the number of joins
_LOOSE_SHARES = 0.9, 0.8, 0.7, 0.6, 0.5, 0.4  # of the usual distance to a label
_FEW_UNLABELED, _MOST_UNLABELED, _N_NEIGHBORS = 20, 2000, 15
_FAR_FEWER = 0.8  # groups, for a second way of measuring to be believed over the first
_JUMP, _GROUPS_PER_CLASS = 2.0, 3  # fewer groups are the classes' own clusters
TOO_CLOSE = (
    "Most labelled rows of a class lie far nearer to each other than to the other rows, as after "
    "oversampling or in another batch, so none can be hidden with all its near copies. The scores "
    "hold only for rows like these, and are too high for the others. Label some rows at random, or "
    "pass groups, such as the batches."
)


def find_groups(source: Any, labels: Labels, groups: Any = None, *, warns: bool = True) -> NDArray:
    """Return a number for each row's group. `source` is a `SampleGraph`, or any X.

    Without `groups`, each labelled row forms one with its near copies, and each other row its own.
    """
    numbers = np.arange(len(labels.codes))
    if groups is not None:
        return read_groups(groups, len(numbers))
    labeled, others = np.flatnonzero(labels.labeled), np.flatnonzero(~labels.labeled)
    if source is None or len(labeled) < 2:
        return numbers
    if isinstance(source, SampleGraph):
        # Rows of a batch without labels lie far from them all, and would make them seem copies.
        is_alike = (source.vertex_of_row >= 0) & ~find_strangers(source, labels.labeled)
        others = others[is_alike[others]]
    rows = np.r_[labeled, np.random.default_rng(0).permutation(others)[:_MOST_UNLABELED]]
    with open_backend(None) as backend:
        found = [
            _link(*view, labels.codes[labeled], backend) for view in _views(source, rows, backend)
        ]
    if found:
        counts = [len(np.unique(parts)) for parts, _ in found]
        parts, was_cut = found[-1 if counts[-1] < _FAR_FEWER * counts[0] else 0]
        _, first, joined = np.unique(parts, return_index=True, return_inverse=True)
        numbers[labeled] = labeled[first[joined]]
        if warns and was_cut.mean() > 0.5 and np.count_nonzero(labels.counts) > 1:
            warn(TOO_CLOSE)
    return numbers


def read_groups(groups: Any, n_rows: int) -> NDArray:
    """Return a number for each row's group."""
    groups = to_memory(groups, "groups")
    if not isinstance(groups, list | tuple):
        names = as_array(groups)
    else:  # NumPy would take tuples for the rows of a table
        has_tuples = any(isinstance(each, tuple) for each in groups)
        names = np.fromiter(groups, object) if has_tuples else np.asarray(groups)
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


def _views(source: Any, rows: NDArray, backend: Backend) -> Iterator[tuple[Rows, str, NDArray]]:
    """Yield up to two ways to measure: distinct points, their metric, and each row's point."""
    ascending, places = np.unique(rows, return_inverse=True)

    def view_of(table: Any, metric: str) -> tuple[Rows, str, NDArray]:
        points, point_of = merge_copies(*read_points(Rows.of(table), metric, backend), metric)
        return points.rows, "euclidean", point_of[places]

    if isinstance(source, SampleGraph):
        points = source.points
        if points is not None and points.stride == 1:
            yield points.rows, base_metric(source.settings.metric), source.vertex_of_row[rows]
            if not source.is_network:
                return
        yield view_of(surroundings(source.edges, source.vertex_of_row[ascending]), "euclidean")
    elif (table := rough_points(source, ascending)) is not None:
        yield view_of(table, "euclidean")
        if table.shape[1] > 2:
            yield view_of(table, "cosine")


def _link(
    rows: Rows, metric: str, point_of_row: NDArray, codes: NDArray, backend: Backend
) -> tuple[NDArray, NDArray]:
    """Return the group of each labelled row, which come first, and whether it had to be cut."""
    seeds, seed_of_row = np.unique(point_of_row[: len(codes)], return_inverse=True)
    asked, place_of_row = np.unique(point_of_row[len(codes) :], return_inverse=True)
    points = Points.of(rows.select(seeds), metric).searched(_N_NEIGHBORS, "auto", 0, backend)
    assert points.lists is not None
    gaps = np.maximum(points.lists.distances, np.finfo(float).tiny)  # SciPy takes 0 for no edge
    tree = minimum_spanning_tree(compact(to_matrix(points.lists, gaps, len(seeds)))).tocoo()
    classes = np.zeros(len(seeds), int)
    classes[seed_of_row] = codes

    if len(place_of_row) < _FEW_UNLABELED:
        radius = usual = _radius_at_jump(tree, len(np.unique(codes)))
    else:
        found = stack_lists(points.query(rows.select(asked), 1, backend).collect())
        reaches = found.distances[place_of_row, 0]
        usual = np.median(reaches)
        radius = _radius(tree, codes, reaches, classes[found.indices[place_of_row, 0]])
    if radius < 0:
        return np.arange(len(codes)), np.zeros(len(codes), bool)

    # Rows of one source are less alike than copies. They may not take up most of a class.
    limits = np.full(len(seeds), radius)
    parts = whole = _components(tree, limits)
    for share in _LOOSE_SHARES if len(place_of_row) >= _FEW_UNLABELED else ():
        sizes = np.bincount(parts[seed_of_row])[parts]
        is_large = np.isin(parts, parts[2 * sizes > np.bincount(codes)[classes]])
        limits[is_large] = np.minimum(limits[is_large], share * usual)
        parts = _components(tree, limits)
    was_cut = np.bincount(parts)[parts] < np.bincount(whole)[whole]
    return parts[seed_of_row], was_cut[seed_of_row]


def _radius(tree: sp.coo_array, codes: NDArray, reaches: NDArray, classes: NDArray) -> float:
    """Return up to what length the tree's edges join copies, or −1 if not even equal rows are.

    Some unlabelled rows have these `reaches` to their nearest labels, which are of these `classes`.
    """
    order, one_row = np.argsort(reaches), len(codes) / len(reaches)
    # Labels that were picked lie closer together in a rare class, and so do its other rows to them.
    by_class = np.cumsum(np.bincount(codes)[classes[order]] / np.bincount(classes)[classes[order]])
    expected = np.maximum(np.r_[0, by_class], one_row * np.arange(len(reaches) + 1))

    radii = np.r_[0, np.sort(tree.data[tree.data <= np.median(reaches)])]
    n_joins = len(codes) - tree.shape[0] + np.arange(len(radii))
    by_chance = expected[reaches[order].searchsorted(radii, side="right")]
    by_chance[1:] = np.maximum(by_chance[1:], max(one_row, 1 / _CHANCE))  # the sample may miss some
    excess = n_joins - by_chance - _CHANCE * np.sqrt(by_chance)
    return radii[excess.argmax()] if excess.max() > 0 else -1.0


def _radius_at_jump(tree: sp.coo_array, n_classes: int) -> float:
    """Without unlabelled rows to go by, return the last length after which the edges' jump."""
    n_seeds = tree.shape[0]
    lengths = np.r_[0, np.sort(tree.data), np.inf]
    n_groups = n_seeds - np.arange(len(lengths) - 1)
    is_jump = (lengths[1:] / _JUMP > lengths[:-1]) & (n_groups >= _GROUPS_PER_CLASS * n_classes)
    is_jump[1:] &= n_groups[1:] < 0.9 * n_seeds  # the few shortest edges jump by chance
    return lengths[:-1][is_jump].max(initial=-1.0)


def _components(tree: sp.coo_array, limits: NDArray) -> NDArray:
    is_kept = tree.data <= limits[tree.row]
    kept = sp.coo_array((is_kept[is_kept], (tree.row[is_kept], tree.col[is_kept])), tree.shape)
    return connected_components(kept, directed=False)[1]
