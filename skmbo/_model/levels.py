"""The two levels of a labelling. The model is fitted on the coarse one, and refined on the fine.

A small graph is both. What has a row for each fine vertex is `Rows`, in the blocks of its strips.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from skmbo._backends.base import SERIAL, Backend, Rows
from skmbo._backends.threads import blocks
from skmbo._constants import COARSE_BLUR, SHORT_TIME
from skmbo._input.labels import Labels
from skmbo._learners.features import Features, take_columns
from skmbo._learners.task import Seeds, make_diffusion
from skmbo.dynamics._laplacian import Diffusion
from skmbo.graph._coarse import Coarsening, coarsen
from skmbo.graph._sample_graph import SampleGraph

_TOLERANCES = 0.01, 0.1
_PANEL, _FEW_ROWS = 16, 2**17  # beyond few rows, one panel of columns at a time saves memory


class FineFeatures(NamedTuple):
    """The fine vertices' scaled rows, smoothed components (in panels), and any aligned ones."""

    rows: Rows
    smooth: list[Rows]
    aligned: Rows | None = None


@dataclass(frozen=True)
class Levels:
    """A graph and its coarsening.

    Attributes
    ----------
    fine : SampleGraph
        The graph.
    coarse : Coarsening
        What stands for it.
    fine_diffusion, coarse_diffusion : Diffusion
        Their operators.
    blur : float
        How many times the fine graph's cut a labelling has on the coarse one.
    smoothed : ndarray or None
        The centres' smoothed components, if they are known from a fine graph that was left behind.
    """

    fine: SampleGraph
    coarse: Coarsening
    fine_diffusion: Diffusion
    coarse_diffusion: Diffusion
    blur: float = 1.0
    smoothed: NDArray | None = None

    @classmethod
    def of(cls, graph: SampleGraph, labels: Labels, exponent: float, backend: Backend) -> Self:
        """Coarsen the graph around its labelled rows."""
        with backend.stage("levels"):
            coarse = coarsen(graph, Seeds.gather(labels, graph).vertices, backend)
            fine = make_diffusion(graph, exponent, width := len(labels.classes), backend)
            if coarse.graph is graph:
                return cls(graph, coarse, fine, fine)
            own = make_diffusion(coarse.graph, exponent, width, backend)
            return cls(graph, coarse, fine, own, COARSE_BLUR**coarse.coarseness)

    @property
    def are_one(self) -> bool:
        """Say whether the graph is small enough to stand for itself."""
        return self.coarse.graph is self.fine

    @property
    def _blurring(self) -> Diffusion:
        """Return operators for blurs. Their exact shape matters less, the coarser the model is."""
        return self.fine_diffusion.loosened(np.interp(self.coarse.coarseness, [0, 1], _TOLERANCES))

    def coarse_alone(self, smoothed: NDArray | None) -> Self:
        """Return the coarse level as the only one."""
        graph, diffusion = self.coarse.graph, self.coarse_diffusion
        return type(self)(graph, Coarsening.none(graph), diffusion, diffusion, self.blur, smoothed)

    def centre_shares(self, seeds: NDArray) -> NDArray:
        """Return the share of all mass that each centre stands for. A seed stands for itself."""
        weights = self.fine_diffusion.vertex_weights
        shares = weights[self.coarse.centres] / weights.sum()
        own = shares[seeds]
        if not self.are_one:
            shares *= (1 - own.sum()) / (shares.sum() - own.sum())
        shares[seeds] = own
        return shares

    def smooth(self, features: Features, points: Rows) -> tuple[NDArray, FineFeatures]:
        """Average the principal components along the fine graph. Also return the centres'."""
        if self.smoothed is not None:
            return self.smoothed, FineFeatures(features.rows, [])
        rows, components = features.rows, Rows.of(features.principal_components)
        if not self.are_one:
            rows = points.map(features.transform)
            components = rows.map(features.project).keep()
        columns, diffusion = np.arange(features.principal_components.shape[1]), self._blurring
        panels, at_centres = [], []
        for cut in blocks(len(columns), _PANEL * (1 + _FEW_ROWS // rows.shape[0])):
            panel = diffusion.hold(components.map(partial(take_columns, columns[cut])))
            panels.append(diffusion.resolvent(panel, 1 / SHORT_TIME, out=panel).keep())
            at_centres.append(panels[-1].take(self.coarse.centres))
        return np.hstack(at_centres), FineFeatures(rows, panels)

    def prolong(self, values: NDArray) -> Rows:
        """Give each fine vertex the values of its aggregate."""
        aggregates = self.fine_diffusion.hold(self.coarse.aggregates)
        return aggregates.map(partial(np.take, np.ascontiguousarray(values), axis=0))

    def interpolate(self, values: NDArray) -> Rows:
        """Prolong, and blur the borders of the aggregates."""
        time = SHORT_TIME * self.coarse.coarseness
        return self._blurring.heat(fine := self.prolong(values), time, out=fine)


def with_rows(rows: Rows, vertices: NDArray, values: NDArray) -> Rows:
    """Return the rows with these `values` at some vertices. It may overwrite them."""
    return rows.update(partial(_overwrite, vertices, values), SERIAL, range(rows.shape[0]))


def _overwrite(
    vertices: NDArray, values: NDArray, block: NDArray, own: range, _: Backend
) -> NDArray:
    places, rest = np.divmod(vertices - own.start, own.step)
    block[places[rest == 0]] = values[rest == 0]
    return block
