"""Save what else users pickle: python -m tests.saved_models.make_others.

It needs PyTorch. Run it once for each new format version. Released files are never replaced.
"""

import pickle
from importlib import import_module
from pathlib import Path

import dask.array as da
import networkx as nx
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import SemiSupervisedKFold, TransductiveGridSearchCV
from tests.data import blobs, orders, outside_scores

if __name__ == "__main__":
    X, y, classes = blobs(sizes=(12, 12, 12), spread=2, per_class=2, n_features=3)
    many, few, _ = blobs(sizes=(350, 350, 350), spread=2, n_features=3)
    near = kneighbors_graph(X, 8, mode="distance")
    wide, marks, _ = blobs(sizes=(12, 12, 12), spread=2, per_class=2)
    frame, _, truth = orders(80)
    table = frame.assign(amount=frame.amount.map("{:,} €".format)).astype("string")
    table = table.to_numpy(object, na_value=None).tolist()  # a pickle of pandas' own may not last
    search = TransductiveGridSearchCV(MBO(), {"tau": [1, 3]}, cv=SemiSupervisedKFold(2))
    open_set = MBO(other_class=2, pin_labels=False, class_prior={2: (0.2, 0.4)})
    sites = np.arange(len(y)) % 2
    cases = [
        (search.fit(X, y), X + 0.5),
        (MBO(neighbors_algorithm="pynndescent").fit(da.from_array(X, (10, -1)), y), X + 0.5),
        (
            MBO(neighbors_algorithm="approximate").fit(many, few).add_rows(many[:9] + 1),
            many[:50] + 2,
        ),
        (MBO(metric="precomputed").fit(cdist(X, X), y), cdist(X + 0.5, X)),
        (MBO(metric="precomputed").fit(near, y), near),
        (MBO().fit(X.round(), y, adjacency=near), X + 0.5),
        (open_set.fit(X, np.where(y == 2, -1, y), np.arange(36) % 5), np.r_[X + 0.5, 9 * X]),
        (MBO().fit(nx.relabel_nodes(nx.Graph(near.sign()), str), y), near),
        (MBO(device="cpu").fit(wide, marks).set_params(device="cuda"), wide + 0.5),
        (MBO().fit(X, np.where(y == 2, -1, y), prior_proba=outside_scores(classes)), X + 0.5),
        (MBO().fit(X + 9 * sites[:, None], y, batch=sites), X + 0.5),
        (MBO().fit(table[:60], truth[:60]), table[60:]),
    ]
    modules = [f"skmbo.{name}" for name in ("dynamics", "graph", "labeling", "model_selection")]
    saved = {
        "models": [(model, rows, model.predict_proba(rows)) for model, rows in cases],
        "public": [
            (module, name, getattr(import_module(module), name))
            for module in [*modules, "skmbo.plotting"]
            for name in import_module(module).__all__
        ],
    }
    version = MBO().__getstate__()["format_version"]
    with (Path(__file__).parent / "others" / f"v{version}.pickle").open("xb") as file:
        pickle.dump(saved, file, protocol=4)
