import os
import pkgutil
import subprocess
import sys
from importlib import import_module
from inspect import getclosurevars

from numba.extending import is_jitted

import skmbo

NAMES = {each.name for each in pkgutil.walk_packages(skmbo.__path__, "skmbo.")}
MODULES = [import_module(name) for name in NAMES if "torch" not in name]
KERNELS = {
    value.py_func for module in MODULES for value in vars(module).values() if is_jitted(value)
}
SEARCH = "from skmbo.graph import knn_graph; print(knn_graph([[0], [1], [3]], 1).nnz)"


def output_of(program, **environment):
    command, environment = [sys.executable, "-c", program], {**os.environ, **environment}
    return subprocess.check_output(command, env=environment, text=True).strip()


def test_a_kernel_uses_nothing_from_another_file_and_returns_no_tuple_of_arrays():
    assert len(KERNELS) > 8
    for function in KERNELS:
        assert "tuple[numpy" not in str(function.__annotations__["return"])
        for value in getclosurevars(function).globals.values():
            home = getattr(getattr(value, "__wrapped__", value), "__module__", "")
            assert home == function.__module__ or not home.startswith("skmbo")


def test_kernels_work_without_a_cache_directory():
    # This locator serves only IPython's cells, so numba finds nowhere to write.
    assert output_of(SEARCH, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator") == "4"


def test_a_fit_works_with_numba_switched_off():
    program = """
import warnings
from tests.data import CLASSIFIERS, accuracy, blobs
warnings.simplefilter("error")
X, y, truth = blobs()
print([float(accuracy(Classifier().fit(X, y), truth)) for Classifier in CLASSIFIERS])
"""
    assert output_of(program, NUMBA_DISABLE_JIT="1") == "[1.0, 1.0, 1.0]"
