"""Synthetic shapes with gaps between the classes, where the graph is right and little else is."""

from functools import partial

import numpy as np
from sklearn.datasets import make_blobs, make_circles, make_moons, make_swiss_roll


def _moons(n_rows, noise):
    return make_moons(n_rows, noise=noise, random_state=0)


def _circles(n_rows, noise):
    return make_circles(n_rows, noise=noise, factor=0.5, random_state=0)


def _curves(trace, sizes, noise):
    """Return noisy points along `trace(position in [0, 1], class)`."""
    rng, y = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    X = np.column_stack(trace(rng.random(len(y)), y))
    return X + rng.normal(scale=noise, size=X.shape), y


def _spirals(sizes, turns):
    def trace(position, y):
        radius = 1 + 2 * np.pi * turns * np.sqrt(position)
        angle = radius + 2 * np.pi * y / len(sizes)
        return radius * np.cos(angle), radius * np.sin(angle)

    return _curves(trace, sizes, 0.2)


def _waves(position, y):
    return 10 * position, np.sin(10 * position) + 1.5 * y


def _stripes(position, y):
    return 12 * position + y, 12 * position - y


def _links(position, y):
    sine = np.sin(2 * np.pi * position)
    return np.cos(2 * np.pi * position) + y, sine * (1 - y), sine * y


def _ribbon(sizes, n_features, n_bends, noise):
    """Return one winding curve, along which the classes follow each other with no gap."""
    rng, y = np.random.default_rng(n_bends), np.repeat(np.arange(len(sizes)), sizes)
    position = np.sort(rng.random(len(y)))[:, None]
    rates, phases = rng.uniform(0.3, 1, (2, n_features)) * [[np.pi * n_bends], [2 * np.pi]]
    X = np.c_[np.sin(rates * position + phases), 2 * position]
    return X + rng.normal(scale=noise, size=X.shape), y


def _roll(n_rows, n_classes):
    X, position = make_swiss_roll(n_rows, noise=0.2, random_state=0)
    return X, np.argsort(np.argsort(position)) * n_classes // n_rows


def _blobs(sizes, n_features, spread):
    return make_blobs(sizes, n_features, cluster_std=spread, random_state=0)


def _embedded(load, n_features, noise):
    """Turn a shape into more dimensions, and add noise in all of them."""
    (X, y), rng = load(), np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((n_features, X.shape[1])))[0]
    return X @ axes.T + rng.normal(scale=noise, size=(len(X), n_features)), y


MAIN = {
    "moons": partial(_moons, 1500, 0.07),
    "moons_small": partial(_moons, (200, 100), 0.06),
    "moons_touching": partial(_moons, 1000, 0.13),
    "moons_embedded": partial(_embedded, partial(_moons, 1000, 0.0), 10, 0.08),
    "circles": partial(_circles, 500, 0.04),
    "circles_touching": partial(_circles, (700, 1300), 0.075),
    "spirals": partial(_spirals, (1000, 1000), 1.2),
    "spirals_three": partial(_spirals, (600, 500, 400), 0.6),
    "stripes": partial(_curves, _stripes, (300, 500, 200, 400), 0.2),
    "links": partial(_curves, _links, (400, 600), 0.12),
    "ribbon": partial(_ribbon, (3000, 3000), 2, 5, 0.0),
    "ribbon_long": partial(_ribbon, (5000, 4000, 3000), 3, 7, 0.001),
    "ribbon_thick": partial(_ribbon, (1200, 800), 4, 4, 0.03),
    "roll": partial(_roll, 3000, 2),
    "spirals_long": partial(_spirals, (4000, 4000), 2.0),
    "blobs_flat": partial(_blobs, (400, 100, 250), 3, (2.0, 0.5, 1.0)),
    "blobs_apart": partial(_blobs, (50, 30, 40), 8, 4.0),
    "blobs_wide": partial(_blobs, (60, 40, 200, 100), 12, (6.0, 2.0, 4.0, 3.0)),
}
UNSEEN = {
    "waves": partial(_curves, _waves, (500, 300, 400), 0.1),
    "links_embedded": partial(_embedded, partial(_curves, _links, (800, 300), 0.0), 20, 0.1),
    "spirals_four": partial(_spirals, (700,) * 4, 0.5),
}
