import re

import numpy as np
import pytest
from sklearn.linear_model import Ridge, RidgeClassifier

from tests.data import blobs

BAD_VALUES = {
    "n_neighbors": [0, 2.5, None],
    "metric": ["nearest", len],
    "scale": ["yes", None, 1],
    "affinity": ["rbf"],
    "neighbors_algorithm": ["ball_tree"],
    "degree_exponent": [-0.1, 2],
    "feature_weight": [-0.1, 1.5, "all", None, True, np.nan],
    "other_class": ["other", 0.5, [3], np.nan],
    "pin_labels": ["no", None],
    "estimator": ["forest", Ridge(), RidgeClassifier],
    "fidelity": [-1, np.nan],
    "unlabeled": [[[-1, 0]]],
    "tau": [0, [], [1, -1], "long", None, [[1], [2, 3]]],
    "epsilon": [np.inf, ["auto"]],
    "step_ratio": [0, 1.1],
    "conserve_mass": ["no"],
    "max_iter": [0],
    "tol": [-1],
    "memory": [3],
    "device": [0, True],
    "n_jobs": [0, 1.5],
    "random_state": ["seed"],
    "verbose": [-1],
}


# scikit-learn words these two.
MESSAGES = {"memory": "'memory' should be None", "random_state": "'seed' cannot be used to seed"}


def test_a_bad_parameter_is_refused_by_its_name_and_its_value(Classifier):
    X, y, _ = blobs()
    for name in Classifier().get_params().keys() - {"class_prior"}:
        for value in BAD_VALUES[name]:
            message = MESSAGES.get(
                name, f"{name} must be .*, but is {re.escape(repr(value))}\\.( Pass .*)?$"
            )
            with pytest.raises(ValueError, match=f"^{message}"):
                Classifier(**{name: value}).fit(X, y)
