from functools import reduce
from itertools import permutations

import numpy as np

from skmbo.graph import Neighbors
from skmbo.graph._neighbors import merge


def test_merging_keeps_the_nearest_in_any_order():
    parts = [
        Neighbors(np.array([[5, 7, -1]]), np.array([[1, 2, np.inf]])),
        Neighbors(np.array([[5, 3, 9]]), np.array([[1.5, 2, 2]])),
        Neighbors(np.array([[8, 4, 3]]), np.array([[0.5, 2, 2]])),
    ]
    for ordered in permutations(parts):
        merged = reduce(merge, ordered)
        assert (merged.indices.tolist(), merged.distances.tolist()) == ([[8, 5, 3]], [[0.5, 1, 2]])
