"""Bring the stacked logits to every fine vertex, in the two parts that new rows need too."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from skmbo._backends.arrays import by_blocks, side_by_side
from skmbo._backends.base import Rows, total
from skmbo._backends.threads import Pool
from skmbo._learners import Learned
from skmbo._learners.task import Task
from skmbo._model.levels import FineFeatures, Levels
from skmbo._model.predictor import OutsideTerm, Predictor, RowLogits, interpolate, term
from skmbo._model.stacking import Stack, saturate
from skmbo.dynamics._projection import project
from skmbo.graph._edges import interpolation_weights
from skmbo.graph._neighbors import take
from skmbo.graph._sample_graph import SampleGraph

_STEEPNESS, _MOST_FOR_DUALS = 8.0, 2**14


class SplitLogits(NamedTuple):
    """The stacked logits of the fine vertices: those of the row models, and those of the graph.

    In `of_graph` the seeds have their own labels in, as their neighbours do. `of_rows` includes the
    terms of the evidence from `outside`.
    """

    model: RowLogits | None
    outside: dict[str, OutsideTerm]
    of_rows: Rows
    of_graph: Rows

    @classmethod
    def of(
        cls,
        levels: Levels,
        task: Task,
        fine: FineFeatures | None,
        learned: dict[str, Learned],
        stacked: Stack,
    ) -> Self:
        """Sort the learners' terms into the parts, and bring each to the fine level in its way."""
        of_rows, of_graph = np.zeros((2, task.seeds.n_classes, task.n_vertices), np.float32).mT
        of_graph += stacked.biases
        own, smoothed, aligned, outside, of_outside = [], [], [], {}, []
        rates, weights = stacked.saturations.tolist(), stacked.weights.tolist()
        for (name, each), saturation, weight in zip(learned.items(), rates, weights, strict=True):
            numbers, scores, found = (each.scale, saturation, weight), each.scores, each.found
            if found.reader is not None:
                outside[name] = OutsideTerm(found.reader, *numbers)
                of_outside.append(outside[name].of_scores(found.at_fine))
            elif found.model is not None:
                own.append((found.model, *numbers))
                of_rows += weight * saturate(scores, saturation)
            elif found.of_smoothed is not None and not levels.are_one:
                smoothed.append(partial(term, found.of_smoothed, *numbers))
            elif found.of_aligned is not None and not levels.are_one:
                aligned.append(partial(term, found.of_aligned, *numbers))
            else:
                scores = scores.copy(order="F")
                scores[task.seeds.vertices] = each.at_seeds
                of_graph += weight * saturate(scores, saturation)
        model = None
        if task.features is not None and own:
            models, *columns = zip(*own, strict=True)
            model = RowLogits(task.features.scaler, models, *map(np.array, columns))
        diffusion = levels.fine_diffusion
        if levels.are_one:
            row_part, graph_part = Rows.of(of_rows), Rows.of(of_graph)
        elif fine is None:
            row_part, graph_part = levels.prolong(of_rows), levels.interpolate(of_graph).keep()
        else:
            add = partial(by_blocks, partial(_add_smoothed, smoothed))
            graph_part = (
                levels.interpolate(of_graph).apply(add, diffusion.pool, *fine.smooth).keep()
            )
            if aligned and fine.aligned is not None:
                terms = diffusion.hold(fine.aligned.map(partial(_sum_terms, aligned)))
                graph_part = graph_part.map(np.add, terms).keep()
            row_part = levels.prolong(of_rows) if model is None else fine.rows.map(model.of_scaled)
            row_part = diffusion.hold(row_part).keep()
        if of_outside:
            row_part = row_part.map(np.add, diffusion.hold(total(*of_outside))).keep()
        return cls(model, outside, row_part, graph_part)

    def plus(self, levels: Levels, members: sp.csr_array, by_batch: NDArray) -> Self:
        """Add the logits of each fine vertex's batch. New rows get their neighbours'."""
        parts = levels.fine_diffusion.hold(members)
        return self._replace(
            of_graph=self.of_graph.map(partial(_add_batches, by_batch), parts).keep()
        )

    def total(self) -> Rows:
        """Add the parts."""
        return self.of_rows.map(partial(np.add, dtype=float), self.of_graph)


def make_fields(
    graph: SampleGraph,
    predictor: Predictor,
    logits: SplitLogits,
    diffused: Rows,
    held: tuple[NDArray, NDArray] | None,
    pool: Pool,
) -> NDArray:
    """Return what new rows interpolate: the graph's logits, and the diffused state less the duals.

    If masses are `held`, those are the vertices' weights and their state. The duals then give the
    classes their masses if each vertex of a sample is treated as a new row.
    """
    dtype = np.float16 if graph.is_on_cluster else np.float32  # three digits change few labels
    fields = logits.of_graph.map(partial(side_by_side, dtype=dtype), diffused).gather()
    if held is None:
        return fields
    size = min(len(fields), _MOST_FOR_DUALS)
    sample = np.sort(np.random.default_rng(0).choice(len(fields), size, replace=False))
    found = graph.strips.take(sample) if (lists := graph.lists) is None else take(lists, sample)
    heard = interpolate(interpolation_weights(found, len(fields)), fields)
    heard_logits, scores = (np.asfortranarray(half) for half in np.hsplit(heard, 2))
    probabilities = predictor.calibration.probabilities(heard_logits + logits.of_rows.take(sample))
    scores = scores + predictor.strength * predictor.calibration.decisions(probabilities)
    # A steep projection, since a threshold's duals may lie at the very edge of a gap.
    steepness, weights = _STEEPNESS / max(predictor.strength, 1), held[0][sample]
    masses, scores = weights @ held[1][sample], np.multiply(scores, steepness, order="C")
    masses *= weights.sum() / masses.sum()
    duals = project(scores, weights, masses, np.zeros(len(masses)), pool)[1]
    fields[:, len(duals) :] -= duals / steepness
    return fields


def _add_smoothed(terms: Sequence[Callable], logits: NDArray, *panels: NDArray) -> NDArray:
    return sum((each(np.hstack(panels)) for each in terms), logits).astype(np.float32)


def _sum_terms(terms: Sequence[Callable], points: Any) -> NDArray:
    return total(*(each(points) for each in terms)).astype(np.float32)


def _add_batches(by_batch: NDArray, logits: NDArray, members: sp.csr_array) -> NDArray:
    return logits + (members @ by_batch).astype(np.float32)
