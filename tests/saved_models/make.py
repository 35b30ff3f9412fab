"""Save a model of each classifier in the current format: python -m tests.saved_models.make.

Run it once for each new format version. Files of released versions are never replaced.
"""

import pickle
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import rbf_kernel

from skmbo._estimator.saving import FORMAT_VERSION
from tests.data import CLASSIFIERS, blobs

if __name__ == "__main__":
    X, codes, _ = blobs(sizes=(12, 12, 12), spread=2, per_class=2, n_features=3)
    X[-1] = X[-2]
    y = np.array(["a", "b", "c", ""])[codes]
    kernel = rbf_kernel(X, gamma=0.2)
    # Between them they store dense rows, sparse rows and the fingerprints of a given graph.
    cases = [
        ({}, X, X + 0.5),
        ({"metric": "cosine"}, sp.csr_array(X), X + 0.5),
        ({"affinity": "precomputed"}, kernel, np.r_[kernel, kernel**2]),
    ]
    for Classifier, (params, rows, queries) in zip(CLASSIFIERS, cases, strict=True):
        model = Classifier(n_neighbors=8, **params).fit(rows, y)
        path = Path(__file__).with_name(f"v{FORMAT_VERSION}_{Classifier.__name__}.pickle")
        with path.open("xb") as file:
            pickle.dump(model, file, protocol=4)
        np.savez_compressed(
            path.with_suffix(".npz"),
            y=y,
            queries=queries,
            probabilities=model.predict_proba(queries),
            predictions=model.predict(queries),
            transduction=model.transduction_,
            graph=model.graph_.toarray(),
        )
