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
SEARCH = """
import numpy as np
from skmbo.graph import nearest_neighbors
X = np.arange(6.0).reshape(3, 2) ** 2
print(*nearest_neighbors(X, 1, neighbors_algorithm="approximate").indices.ravel())
"""


def output_of(program, **environment):
    command, environment = [sys.executable, "-c", program], {**os.environ, **environment}
    return subprocess.check_output(command, env=environment, text=True).strip()


def test_a_kernel_uses_nothing_from_another_file_and_returns_no_tuple_of_arrays():
    assert len(KERNELS) > 5
    for function in KERNELS:
        assert "tuple[numpy" not in str(function.__annotations__["return"])
        for value in getclosurevars(function).globals.values():
            home = getattr(getattr(value, "__wrapped__", value), "__module__", "")
            assert home == function.__module__ or not home.startswith("skmbo")


def test_kernels_work_without_a_cache_directory():
    # This locator serves only IPython's cells, so numba finds nowhere to write.
    assert output_of(SEARCH, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator") == "1 0 1"


def test_kernels_work_with_numba_switched_off():
    assert output_of(SEARCH, NUMBA_DISABLE_JIT="1") == "1 0 1"


def test_small_data_compiles_nothing(tmp_path):
    program = """
import warnings
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from tests.data import CLASSIFIERS, accuracy, blobs
warnings.simplefilter("error")
X, y, truth = blobs()
kinds = [(X, "l2"), (X[:, :3], "l2"), (sp.csr_array(X), "cosine"), (X, "l1")]
for Classifier in CLASSIFIERS:
    for rows, metric in kinds:
        model = Classifier(metric=metric).fit(rows, y)
        assert (model.predict(rows) == truth).all()
        model.predict(rows[:1])
        model.add_rows(1.01 * rows[:5])
    print(accuracy(Classifier(metric="precomputed").fit(cdist(X, X), y), truth))
"""
    assert output_of(program, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["1.0"] * 3
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    output_of(SEARCH, NUMBA_CACHE_DIR=str(tmp_path))
    assert [path for path in tmp_path.rglob("*") if path.is_file()]
