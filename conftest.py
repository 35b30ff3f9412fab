"""Set-up for the tests and for the examples in docstrings."""

import os
import sys
from importlib.util import find_spec

import pytest

os.environ["MPLBACKEND"] = "Agg"
collect_ignore_glob = [] if find_spec("torch") else ["skmbo/_backends/torch_*.py"]


@pytest.fixture(autouse=True)
def close_figures():
    """Close what a test drew."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
