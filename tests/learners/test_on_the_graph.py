import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from skmbo._constants import DECAY
from skmbo._learners import run_learners
from skmbo._learners.poisson import solve_potential
from tests.learners.cases import communities, dense_laplacian, label, task_on_edges


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 7, 1), (9, 9, 9)])
def test_the_poisson_scores_match_a_dense_solve(counts, exponent):
    edges, truth = communities((50, 40, 30), across=0.3)
    y = label(truth, counts)
    sources = (y[:, None] == np.arange(3)) / counts / edges.sum(axis=1)[:, None] ** exponent
    screened = dense_laplacian(edges, exponent) + DECAY * sum(counts) / 120 * np.eye(120)
    potential = np.linalg.solve(screened, sources)
    expected = np.sqrt(potential / potential.sum(axis=1, keepdims=True))
    expected -= expected.mean(axis=1, keepdims=True)
    expected /= expected.max(axis=1).mean()
    found = run_learners(task_on_edges(edges, y, exponent), ["poisson"])["poisson"]
    assert_allclose(found.scores[y < 0], expected[y < 0], atol=0.02)
    assert_allclose(found.at_seeds, expected[y >= 0], rtol=0.02, atol=0.02)


@pytest.mark.parametrize(("counts", "error"), [((3, 2, 3), 0.02), ((20, 12, 9), 0.08)])
@pytest.mark.parametrize("exponent", [0, 1])
def test_a_left_out_potential_matches_a_dense_solve_without_that_label(counts, error, exponent):
    edges, truth = communities((80, 60, 40), across=0.2)
    task = task_on_edges(edges, y := label(truth, counts), exponent)
    screened = dense_laplacian(edges, exponent) + DECAY * sum(counts) / 180 * np.eye(180)
    between = (np.linalg.inv(screened) / edges.sum(axis=1) ** exponent)[np.ix_(y >= 0, y >= 0)]
    np.fill_diagonal(between, 0)
    members = np.eye(3)[y[y >= 0]]
    expected = between @ members / (members.sum(axis=0) - members)
    found = solve_potential(task.graph.edges, task.diffusion, task.seeds)[1]
    assert np.abs(found - expected).mean() < error * expected.mean()
    assert (found * members).sum() == pytest.approx((expected * members).sum(), rel=0.02)


def test_far_from_all_labels_the_nearer_one_still_leads():
    path = sp.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(5000, 5000))
    y = np.full(5000, -1)
    y[[0, 3000]] = 0, 1
    scores = run_learners(task_on_edges(path, y), ["poisson"])["poisson"].scores
    # So far out the series gives exact zeros, and only the distance can decide.
    assert (scores[:1450, 0] > 0.5).all()
    assert (scores[1550:, 1] > 0.5).all()


def test_the_pilot_run_holds_the_labelled_fractions_and_leaves_islands_alone():
    edges, truth = communities((60, 30, 30), across=0.1)
    edges = block_diag(edges, np.ones((5, 5)) - np.eye(5))
    y = np.r_[label(truth, (2, 1, 1)), np.full(5, -1)]
    pilot = run_learners(task_on_edges(edges, y), ["poisson", "pilot"])["pilot"]
    scores = pilot.scores.copy()
    scores[y >= 0] = pilot.at_seeds
    assert_array_equal(scores[:120].argmax(axis=1), truth)
    assert_allclose(pilot.scale * scores[:120].mean(axis=0) + 1 / 3, [0.5, 0.25, 0.25], atol=1e-6)
    assert_allclose(scores[120:], 0, atol=1e-6)
