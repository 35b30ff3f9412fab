import pytest

from skmbo._model.scheme import SchemeSettings
from skmbo.dynamics._wells import QUADRATIC


@pytest.mark.parametrize(
    ("epsilons", "conserve_mass", "long_time", "expected"),
    [
        pytest.param(None, True, 15, [(7.5, 6), (1.5, 100)], id="few labels"),
        pytest.param(None, True, 3, [(1.5, 100)], id="many labels"),
        pytest.param(None, False, 15, [(1.5, 100)], id="free masses"),
        pytest.param((8, 4, 2), False, 15, [(4, 25), (2, 25), (1, 100)], id="given"),
    ],
)
def test_the_stages(epsilons, conserve_mass, long_time, expected):
    scheme = SchemeSettings(
        QUADRATIC,
        0.5,
        epsilons,
        conserve_mass,
        0,
        0.1,
        None,
        True,
        max_iter=100,
        tol=0,
        estimator=None,
    )
    assert [(stage.tau, stage.max_steps) for stage in scheme.stages(long_time)] == expected
