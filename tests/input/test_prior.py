import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._input.labels import parse_labels
from skmbo._input.targets import read_targets

LABELS = parse_labels(["a"] * 10 + ["b"] * 5 + ["c"] * 5 + [None] * 80)


def read(class_prior, weights=None, **params):
    return read_targets(
        MBO(class_prior=class_prior, **params), LABELS, weights, lambda: len(LABELS.codes)
    )[1]


def test_a_number_for_every_class_is_normalised_and_anything_less_is_not():
    assert_allclose(read({"c": 1, "a": 6, "b": 3}).shares, [0.6, 0.3, 0.1])
    prior = read({"c": 0.1, "a": (0.2, 0.5)})
    assert prior.shares is None
    assert_allclose(prior.ranges, [[0.2, 0.5], [0, 1], [0.1, 0.1]])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": (0.5, 0.2)}, r"'a' the value \(0.5, 0.2\).*low <= high"),
        ({"a": (-0.1, 0.2)}, "not negative"),
        ({"a": (0.1, 0.2, 0.3)}, "a range"),
        ({"a": "many"}, "Pass a number"),
        ({"a": None}, "Pass a number"),
        ({"a": 30}, "'a' up to 30.*pass 0.05 for 5%"),
        ({"a": (0.6, 0.7), "b": 0.5}, "least shares add up to 1.1"),
        ({"a": (0.1, 0.3), "b": 0.2, "c": 0.2}, "greatest shares add up to 0.7"),
        ({"a": (0.01, 0.05)}, "'a' may have at most 0.05.*labelled rows alone are 0.1"),
        ({np.str_("d"): 0.1}, r"names \['d'\], which no labelled row has.*other_class"),
    ],
)
def test_a_prior_that_cannot_be_met_is_refused_with_the_reason(prior, message):
    with pytest.raises(ValueError, match=message):
        read(prior)


def test_labels_that_may_be_wrong_or_weigh_little_do_not_contradict_a_range():
    light = np.where(LABELS.codes == 0, 0.1, 1)
    for prior in read({"a": (0.01, 0.05)}, pin_labels=False), read({"a": (0.01, 0.05)}, light):
        assert_allclose(prior.ranges[0], [0.01, 0.05])


@pytest.mark.parametrize(
    ("prior", "shares"),
    [
        ({"a": 4, "b": 2, "c": 1, "d": 2, "e": 1}, [0.4, 0.2, 0.1, 0.3]),
        ({"a": 0.4, "b": 0.2, "c": 0.1, "d": 0.2, "other": 0.1}, [0.4, 0.2, 0.1, 0.3]),
        ({"a": 0.4, "b": 0.2, "c": 0.1}, [0.4, 0.2, 0.1, 0.3]),
        ({"a": 5, "b": 3, "c": 2, "other": 0}, [0.5, 0.3, 0.2, 0]),
        ("uniform", [0.25] * 4),
    ],
)
def test_classes_without_labels_pool_into_the_other_class(prior, shares):
    assert_allclose(read(prior, other_class="other").shares, shares)


def test_their_ranges_add_up():
    prior = read({"d": (0.1, 0.2), "e": 0.05}, other_class="other")
    assert_allclose(prior.ranges, [[0, 1]] * 3 + [[0.15, 0.25]])


@pytest.mark.parametrize(
    ("prior", "message"),
    [({1: 0.2}, "keys of the same kind"), ("labeled", "without a label: .other")],
)
def test_priors_that_would_mislead_beside_an_other_class(prior, message):
    with pytest.raises(ValueError, match=message):
        read(prior, other_class="other")


def test_counts_that_leave_the_other_class_out_must_cover_all_rows():
    n_rows = len(LABELS.codes)
    assert read({"a": n_rows - 2, "b": 1, "c": 1}, other_class="other").shares[-1] == 0
    for count in n_rows - 3, 10 * n_rows:
        with pytest.raises(ValueError, match="leaves out other_class='other'"):
            read({"a": count, "b": 1, "c": 1}, other_class="other")
