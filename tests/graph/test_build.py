import numpy as np
import pytest

from skmbo.graph import nearest_neighbors


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.eye(3), {"n_neighbors": 0}, "n_neighbors"),
        (np.eye(3), {"metric": "taxi"}, "metric must be one of"),
        (np.eye(3), {"neighbors_algorithm": "annoy"}, "neighbors_algorithm"),
        (np.eye(3), {"n_jobs": 0}, "n_jobs"),
        (-np.eye(3), {"metric": "precomputed"}, "Negative"),
        (np.ones((3, 2)), {"metric": "precomputed"}, "square"),
        ([[np.nan], [1]], {}, "NaN"),
    ],
)
def test_bad_input_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        nearest_neighbors(X, **options)
