import pytest

from skmbo._constants import FITTED
from skmbo._model.scheme import SchemeSettings
from skmbo.dynamics._wells import QUADRATIC


@pytest.mark.parametrize(
    ("epsilons", "conserve_mass", "decay", "expected"),
    [
        pytest.param(None, True, 0.01, [(7.5, 6), (1.5, 100)], id="few labels"),
        pytest.param(None, True, 0.001, [(30, 6), (1.5, 100)], id="very few labels"),
        pytest.param(None, True, 0.1, [(1.5, 100)], id="many labels"),
        pytest.param(None, False, 0.01, [(1.5, 100)], id="free masses"),
        pytest.param((8, 4, 2), False, 0.01, [(4, 25), (2, 25), (1, 100)], id="given"),
    ],
)
def test_the_stages(epsilons, conserve_mass, decay, expected):
    scheme = SchemeSettings(
        QUADRATIC, 0.5, epsilons, conserve_mass, 0, 0.1, None, True, max_iter=100, tol=0
    )
    assert [(stage.tau, stage.max_steps) for stage in scheme.stages(decay, FITTED)] == expected
