import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmbo._constants import FITTED
from skmbo._model.pipeline import DEFAULT_METHOD
from skmbo._transduction.start import rough_start
from skmbo.dynamics._scheme import Problem
from skmbo.dynamics._wells import QUADRATIC
from tests.transduction.cases import communities, label, seeded_graph

EDGES, TRUTH = communities((150, 50))
Y = label(TRUTH, (1, 1))
DRAW = 0.5 - TRUTH + np.random.default_rng(0).normal(scale=0.6, size=200)


def start_by(start, masses):
    seeded = seeded_graph(EDGES, Y)
    problem = Problem(seeded.diffusion, QUADRATIC, 1.0, masses, seeded.pinned)
    state = start(seeded, np.c_[DRAW, -DRAW], problem, FITTED)
    assert_array_equal(state[Y >= 0], np.eye(2))
    return state


def test_the_rough_start_gives_a_class_the_vertices_that_it_draws_most():
    state = start_by(rough_start, np.array([150.0, 50]))
    assert_allclose(state[Y < 0, 1], DRAW[Y < 0] <= np.sort(DRAW[Y < 0])[48])


def test_the_default_start_smooths_the_noise_away_and_holds_the_masses():
    rough, smooth = (
        start_by(s, np.array([150.0, 50])) for s in (rough_start, DEFAULT_METHOD.start)
    )
    assert np.mean(rough.argmax(axis=1) == TRUTH) < 0.9
    assert np.mean(smooth.argmax(axis=1) == TRUTH) > 0.97
    assert_allclose(smooth.sum(axis=0), [150, 50])


@pytest.mark.parametrize("start", [rough_start, DEFAULT_METHOD.start])
def test_with_free_masses_the_potential_decides(start):
    assert_array_equal(start_by(start, None)[Y < 0, 1], DRAW[Y < 0] < 0)
