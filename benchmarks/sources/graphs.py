"""Networks whose nodes have features."""

import pickle
from pathlib import Path

import numpy as np
import scipy.sparse as sp


def citation_graph(folder, name):
    """Return the features, edges, classes and published split, from Planetoid's data folder."""

    def read(part):
        return pickle.loads((Path(folder) / f"ind.{name}.{part}").read_bytes(), encoding="latin1")

    test = np.loadtxt(Path(folder) / f"ind.{name}.test.index", dtype=int)
    ends = np.array([(one, other) for one, others in read("graph").items() for other in others])
    y = np.full(ends.max() + 1, -1)
    y[: len(read("ally"))], y[test] = read("ally").argmax(axis=1), read("ty").argmax(axis=1)
    words = sp.vstack([read("allx"), read("tx")]).tocoo()
    nodes = np.r_[: len(read("ally")), test]
    X = sp.csr_matrix((words.data, (nodes[words.row], words.col)), (len(y), words.shape[1]))
    edges = sp.csr_matrix((np.ones(len(ends)), ends.T), shape=(len(y), len(y)))
    return X, (edges + edges.T).sign(), y, np.arange(len(read("y"))), test


def block_model(inside, apart, seed, n_nodes=1500):
    """Return the features, edges and classes of three communities, with six edges a node.

    A share `inside` of the edges is drawn within a class, and the rest at random. Each class's
    features lie `apart` from the origin, in 50 dimensions of unit noise.
    """
    rng, y = np.random.default_rng(seed), np.arange(n_nodes) % 3
    starts, ends = rng.integers(n_nodes, size=(2, 3 * n_nodes))
    ends = np.where(rng.random(len(ends)) < inside, ends - ends % 3 + starts % 3, ends)
    edges = sp.csr_matrix((np.ones(len(ends)), (starts, ends)), shape=(n_nodes, n_nodes))
    return (
        rng.standard_normal((n_nodes, 50)) + apart * np.eye(3, 50)[y],
        (edges + edges.T).sign(),
        y,
    )
