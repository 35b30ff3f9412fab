"""Find the communities of a network that is given as a list of edges."""

import numpy as np
import scipy.sparse as sp

from skmbo import MassConservingMBOClassifier

# A made-up network of 3,000 members, whose ties mostly stay within their community.
rng = np.random.default_rng(0)
community = rng.choice(["north", "south", "west"], 3000, p=[0.5, 0.3, 0.2])
pairs = rng.integers(3000, size=(60_000, 2))
within = community[pairs[:, 0]] == community[pairs[:, 1]]
edges = pairs[within | (rng.random(len(pairs)) < 0.05)]

weights = sp.coo_array((np.ones(len(edges)), edges.T), shape=(3000, 3000))
y = np.where(np.arange(3000) < 30, community, None)
model = MassConservingMBOClassifier(affinity="precomputed").fit(weights, y)

print(f"{np.mean((model.transduction_ == community)[30:]):.1%} right, from 30 labels")
for name, share in zip(model.classes_, model.class_masses_, strict=True):
    print(f"{name}: {share:.0%} of the members")
