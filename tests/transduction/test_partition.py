import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmbo._transduction.partition import Partition
from tests.transduction.cases import communities, label, seeded_graph

EDGES, TRUTH = communities((30, 20, 10), across=0.2)
SEEDED = seeded_graph(EDGES, label(TRUTH, (1, 1, 1)))


def test_cuts_and_volumes_match_dense_products():
    members = np.eye(3)[TRUTH]
    between = members.T @ EDGES @ members
    volumes = between.sum(axis=1)
    cuts, shares = volumes - between.diagonal(), volumes / volumes.sum()
    partition = Partition.by(members, SEEDED)
    assert_allclose([partition.cuts, partition.volumes], [cuts, volumes])
    assert partition.normalized_cut == pytest.approx((cuts / volumes).sum())
    assert partition.cut_over_chance == pytest.approx(cuts.sum() / (volumes @ (1 - shares)))


def test_one_class_for_all_cuts_nothing_and_is_no_better_than_chance():
    partition = Partition.by(np.eye(3)[0 * TRUTH], SEEDED)
    assert (partition.normalized_cut, partition.cut_over_chance) == (0, 1)
