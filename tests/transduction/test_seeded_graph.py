import numpy as np
from numpy.testing import assert_allclose

from tests.transduction.cases import seeded_graph


def test_components_without_a_label_are_left_out_and_rows_pool_their_labels():
    edges = np.diag([1.0, 0, 2, 3], 1)
    seeded = seeded_graph(
        edges + edges.T, [-1, -1, 0, -1, 1, 0, 1, -1], vertex_of_row=[0, 1, 2, 3, 4, 4, 4, 3]
    )
    assert seeded.reached.tolist() == [False, False, True, True, True]
    assert_allclose(seeded.edges.toarray(), [[0, 2, 0], [2, 0, 3], [0, 3, 0]])
    assert seeded.pinned.tolist() == [True, False, True]
    assert_allclose(seeded.seeds.state, [[1, 0], [1 / 3, 2 / 3]])
    assert_allclose(seeded.vertex_weights / seeded.vertex_weights[0], [1, 2, 3])
    assert_allclose(seeded.pinned_shares, [2 / 6, 2 / 6])
