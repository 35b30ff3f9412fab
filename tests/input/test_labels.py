"""The forms that y may take are in tests/hard_inputs."""

import numpy as np

from skmbo._input.labels import parse_labels

Y = ["dog", None, "cat", "eel", "dog"]


def test_classes_are_sorted_and_counted():
    labels = parse_labels(Y)
    assert labels.classes.tolist() == ["cat", "dog", "eel"]
    assert labels.codes.tolist() == [1, -1, 0, 2, 1]
    assert labels.counts.tolist() == [1, 2, 1]


def test_hiding_keeps_all_classes_and_showing_only_those_shown():
    labels = parse_labels(Y)
    hidden, shown = labels.hiding(np.array([1, 2])), labels.showing(np.array([4, 3]))
    assert (hidden.classes.tolist(), hidden.codes.tolist()) == (
        ["cat", "dog", "eel"],
        [1, -1, -1, 2, 1],
    )
    assert (shown.classes.tolist(), shown.codes.tolist()) == (["dog", "eel"], [-1, -1, -1, 1, 0])
    assert labels.codes.tolist() == [1, -1, 0, 2, 1]
