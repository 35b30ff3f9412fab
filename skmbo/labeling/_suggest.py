"""Propose rows to label."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skmbo._backends import open_backend
from skmbo._backends.base import Backend
from skmbo._backends.threads import blocks
from skmbo._estimator.seam import fitted_classifier, read_graph
from skmbo._input.parameters import check_count, draw_seed
from skmbo._input.tables import read_row_numbers
from skmbo._learners.task import Seeds, long_time, make_diffusion
from skmbo._messages import warn
from skmbo.graph._edges import components
from skmbo.graph._sample_graph import SampleGraph

_SKETCH_WIDTH, _MIN_SKETCH_TIME = 48, 10
_N_TARGETS, _N_CANDIDATES = 2000, 600
_PICKS_PER_DRAW = 100


def suggest_rows(
    model: Any,
    n_rows: int = 10,
    *,
    exclude: Any = (),
    pending: Any = (),
    random_state: Any = None,
) -> NDArray:
    """Propose unlabelled rows whose labels would teach the model most.

    First comes one row from each part of the graph that no label reaches, largest first. Each
    further row lies amid the most uncertain rows that no label or earlier proposal is near. Rows
    with no edge come last, since their labels reach nothing. A model that was fitted with neither
    labels nor `prior_proba` is unsure of all rows alike, so its proposals cover the data.

    Parameters
    ----------
    model : classifier
        A fitted skmbo classifier, or a Pipeline, search or FrozenEstimator around one.
    n_rows : int, default=10
        How many to propose. Fewer come back only when fewer distinct rows are left.
    exclude : array-like, default=()
        Rows not to propose, such as those that a person has skipped: their positions, or a mask.
        Their exact copies are left out too, and their neighbours are not.
    pending : array-like, default=()
        Rows whose labels are on their way, given likewise. They count as labelled, so neither
        they nor the rows near them are proposed.
    random_state : int or RandomState, default=None
        Seeds the sampling. None is a fixed seed.

    Returns
    -------
    ndarray of shape (n_rows,)
        Positions in the training data, most useful first.

    Notes
    -----
    Rows chosen so are no random sample, and their classes' counts say nothing of the classes'
    sizes. Fit with ``class_prior="graph"`` or a known prior. A warning is given when the counts
    have set the model's masses.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from skmbo import MassConservingMBOClassifier
    >>> from skmbo.labeling import suggest_rows
    >>> X, truth = load_digits(return_X_y=True)
    >>> y = np.where(np.arange(len(X)) < 10, truth, -1)
    >>> model = MassConservingMBOClassifier(class_prior="graph").fit(X, y)
    >>> for _ in range(4):
    ...     rows = suggest_rows(model, 10)
    ...     y[rows] = truth[rows]
    ...     model = model.update_labels(y)
    >>> bool(np.mean(model.transduction_ == truth) > 0.96)
    True
    """
    model = fitted_classifier(model)
    check_count("n_rows", n_rows)
    rng = np.random.default_rng(draw_seed(random_state))
    fitted = read_graph(model)
    barred = _vertices_of("exclude", exclude, fitted.graph)
    awaited = _vertices_of("pending", pending, fitted.graph)
    if fitted.shares_follow_counts:
        warn(
            "This model's class masses follow the numbers of labels, which proposals will skew. "
            "Set class_prior='graph', or a known prior, before the next update_labels."
        )
    graph = fitted.graph
    seeds = Seeds.gather(fitted.labels, graph)
    taken = seeds.mask(graph.n_vertices) | awaited
    isolated = np.diff(graph.edges.indptr) == 0

    picks = _one_of_each_unreached_part(graph, taken, isolated | barred)[:n_rows].tolist()
    taken[picks] = True
    if len(picks) < n_rows:
        with open_backend(model.n_jobs, model.device, is_required=False) as backend:
            reach = long_time(len(seeds.vertices) or n_rows, graph.n_vertices)
            sketch = _sketch(graph, reach, rng, backend)
            doubt = 1 if fitted.rule is None else _uncertainty(fitted.probabilities)
            uncertainty = graph.sizes * (doubt**2 + 1e-12)
            while len(picks) < n_rows and (open_ := ~(taken | isolated | barred)).any():
                count = min(n_rows - len(picks), _PICKS_PER_DRAW)
                picks += _cover(sketch, uncertainty * open_, taken, count, rng)
                taken[picks] = True
    picks += np.flatnonzero(~taken & ~barred)[: n_rows - len(picks)].tolist()
    return graph.first_rows[picks]


def _vertices_of(name: str, rows: Any, graph: SampleGraph) -> NDArray:
    """Mark the vertices of the rows that a parameter names."""
    rows = read_row_numbers(name, () if rows is None else rows, len(graph.vertex_of_row))
    return np.isin(np.arange(graph.n_vertices), graph.vertex_of_row[rows])


def _one_of_each_unreached_part(graph: SampleGraph, taken: NDArray, unfit: NDArray) -> NDArray:
    """Return the heaviest fit vertex of each component that has none `taken`, largest first."""
    component = components(graph.edges)
    lost = np.flatnonzero(~np.isin(component, component[taken]) & ~unfit)
    lost = lost[np.argsort(-graph.edges.sum(axis=1)[lost], kind="stable")]
    parts, first = np.unique(component[lost], return_index=True)
    n_rows = np.bincount(component, graph.sizes)[parts]
    return lost[first][np.argsort(-n_rows, kind="stable")]


def _uncertainty(probabilities: NDArray) -> NDArray:
    second, first = np.partition(probabilities, -2, axis=1)[:, -2:].T
    return 1 - (first - second)


def _sketch(graph: SampleGraph, time: float, rng: np.random.Generator, backend: Backend) -> NDArray:
    """Diffuse noise. Two rows of the result are as alike as the regions their labels reach."""
    n_vertices = graph.n_vertices
    diffusion = make_diffusion(graph, 1, _SKETCH_WIDTH, backend)
    noise = rng.standard_normal((n_vertices, _SKETCH_WIDTH), np.float32)
    noise /= np.sqrt(diffusion.vertex_weights)[:, None]
    sketch = diffusion.heat(noise, max(_MIN_SKETCH_TIME, time))
    return sketch / np.linalg.norm(sketch, axis=1, keepdims=True)


def _cover(
    sketch: NDArray, uncertainty: NDArray, taken: NDArray, count: int, rng: np.random.Generator
) -> list[int]:
    """Cover the uncertainty that no `taken` vertex is near, by greedy facility location."""
    chances = uncertainty / uncertainty.sum()
    targets = sketch[rng.choice(len(uncertainty), _N_TARGETS, p=chances)].T
    candidates = np.unique(rng.choice(len(uncertainty), _N_CANDIDATES, p=chances))
    covered = np.zeros(_N_TARGETS)
    others = sketch[taken]
    for block in blocks(len(others), _N_CANDIDATES):
        covered = np.maximum(covered, (others[block] @ targets).max(axis=0))
    closeness = sketch[candidates] @ targets
    picks: list[int] = []
    for _ in range(min(count, len(candidates))):
        gains = np.maximum(closeness - covered, 0).sum(axis=1)
        gains[picks] = -1
        picks.append(int(gains.argmax()))
        covered = np.maximum(covered, closeness[picks[-1]])
    return candidates[picks].tolist()
