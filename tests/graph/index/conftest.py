import pytest

from tests.devices import ON_DEVICE
from tests.graph.index.back_ends import BACK_ENDS


def _parameter(name):
    marks = [pytest.mark.xdist_group(name)] if name == "pynndescent" else []
    marks += ON_DEVICE if BACK_ENDS[name].device else []
    return pytest.param(BACK_ENDS[name], id=name, marks=marks)


@pytest.fixture(params=[_parameter(name) for name in BACK_ENDS])
def back_end(request):
    return request.param


@pytest.fixture(params=[_parameter(name) for name in BACK_ENDS if BACK_ENDS[name].takes_features])
def feature_back_end(request):
    return request.param
