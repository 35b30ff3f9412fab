"""From the scheme's last state to calibrated probabilities, for the vertices and for new rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from skmbo._constants import Constants
from skmbo._feature_models.combined import FeatureModel
from skmbo._transduction.blend import Blend
from skmbo._transduction.masses import Masses
from skmbo._transduction.prediction import Tilts
from skmbo._transduction.probabilities import class_probabilities, soften_copies
from skmbo._transduction.seeded_graph import SeededGraph
from skmbo._transduction.tilt import Tilt
from skmbo._transduction.witnesses import Witnesses
from skmbo.graph._edges import average_along


@dataclass(frozen=True)
class Forecast:
    """The probabilities of one fit.

    Attributes
    ----------
    shares : ndarray of shape (n_classes,)
        What each class holds of the reached mass.
    probabilities : ndarray of shape (n_reached, n_classes)
        Those of the reached vertices, before the tilt.
    tilts : Tilts
        What calibrates them.
    feature_model : FeatureModel or None
        For new rows. None if the graph alone decided.
    by_features : ndarray of shape (n_vertices, n_classes) or None
        What that model says of every vertex, reached or not.
    """

    shares: NDArray
    probabilities: NDArray
    tilts: Tilts
    feature_model: FeatureModel | None
    by_features: NDArray | None


def make_forecast(
    seeded: SeededGraph,
    blend: Blend,
    witnesses: Witnesses,
    masses: Masses,
    state: NDArray,
    is_unlabeled: NDArray,
    constants: Constants,
) -> Forecast:
    """Make the probabilities. `is_unlabeled` marks the vertices that hold an unlabelled row."""
    shares = seeded.shares_of(state) if masses.shares is None else masses.shares
    probabilities = class_probabilities(seeded, blend.soft_potential, state, constants)
    labeled, beliefs = seeded.labeled, witnesses.beliefs[~seeded.seeds.is_guess]
    soften_copies(probabilities, labeled, beliefs, is_unlabeled[labeled.vertices], constants)

    means = shares
    if masses.doubt:
        means = shares + masses.doubt * (witnesses.corrected(shares, constants) - shares)
    floor = means * _say_of_base_rate(seeded, blend.feature_weight, constants)
    shape = Tilt(np.ones(len(shares)), witnesses.power(constants), floor)
    weights, ratios = seeded.vertex_weights, shape.factors
    all_rows = shape.fit(probabilities, weights, means, masses.doubt)

    model = by_features = None
    if blend.mixture is not None:
        model, by_features = blend.mixture.priced(seeded, shares, blend.feature_weight, constants)
        as_if_new = model.join(_heard(seeded, probabilities, shares), seeded.restrict(by_features))
        ratios = shape.fit(as_if_new, weights, means, masses.doubt).factors / all_rows.factors
    new_rows = Tilt((ratios / ratios.max()) ** (1 / shape.power))  # the power comes after it
    return Forecast(shares, probabilities, Tilts(all_rows, new_rows), model, by_features)


def _heard(seeded: SeededGraph, probabilities: NDArray, shares: NDArray) -> NDArray:
    """Return what a new row at each vertex would hear: its neighbours, and no label of its own."""
    heard, labeled = probabilities.copy(), seeded.labeled.vertices
    heard[labeled] = average_along(seeded.edges[labeled], probabilities, shares)
    return heard


def _say_of_base_rate(seeded: SeededGraph, feature_weight: float, constants: Constants) -> float:
    """Few labels cannot show that a model is never wrong, least of all a feature model."""
    doubt = constants.floor_labels * (constants.floor_of_graph + feature_weight)
    return doubt / (doubt + len(seeded.seeds.vertices) / seeded.seeds.n_classes)
