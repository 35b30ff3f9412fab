import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skmbo._constants import FITTED
from skmbo._transduction.potential import label_potential
from tests.transduction.cases import communities, dense_laplacian, label, seeded_graph


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("counts", "decay"), [((1, 1, 1), 3 / 120), ((2, 7, 1), 10 / 120), ((9, 9, 9), 0.1)]
)
def test_the_potential_matches_a_dense_solve(counts, decay, exponent):
    edges, truth = communities((50, 40, 30), across=0.3)
    y, decay = (
        label(truth, counts),
        decay * min(np.count_nonzero(edges) / 120 / FITTED.enough_edges, 1),
    )
    sources = (y[:, None] == np.arange(3)) / counts / edges.sum(axis=1)[:, None] ** exponent
    expected = np.sqrt(
        np.linalg.solve(dense_laplacian(edges, exponent) + decay * np.eye(120), sources)
    )
    expected -= expected.mean(axis=1, keepdims=True)
    expected /= expected.max(axis=1).mean()
    assert_allclose(
        label_potential(seeded_graph(edges, y, exponent), FITTED).scores, expected, atol=0.02
    )


def test_far_from_all_labels_the_nearer_one_still_leads():
    path = sp.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(5000, 5000))
    y = np.full(5000, -1)
    y[[0, 3000]] = 0, 1
    potential = label_potential(seeded_graph(path, y), FITTED).scores
    # So far out the series gives exact zeros, and only the distance can decide.
    assert (potential[:1450, 0] > 0).all()
    assert (potential[1550:, 1] > 0).all()
    assert potential[4999, 1] < potential[4000, 1] < potential[3010, 1]


def test_labels_that_say_nothing_give_a_flat_potential():
    edges = np.ones((3, 3)) - np.eye(3)
    seeded = seeded_graph(edges, [0, 1, -1, -1], vertex_of_row=[0, 0, 1, 2])
    assert not label_potential(seeded, FITTED).scores.any()
