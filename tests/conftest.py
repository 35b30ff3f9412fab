import os

import pytest
from hypothesis import settings

from tests.data import CLASSIFIERS
from tests.devices import DEVICES

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # The workers inherit this. Otherwise the idle threads of one would spin on the other's core.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="passive")


@pytest.fixture(params=CLASSIFIERS, ids=lambda cls: cls.__name__)
def Classifier(request):
    return request.param


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param
