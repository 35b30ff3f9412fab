"""Random mixtures, for the kinds of data that the public sets hold too few of."""

import numpy as np


def random_mixture(seed):
    """Draw a size, a class mix, and clusters that are round or flat, and may be bent."""
    rng = np.random.default_rng([seed, 3])

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    n_rows, n_features = int(between(600, 2400)), int(between(8, 500))
    n_classes, n_each = rng.choice([2, 2, 2, 3, 4, 6, 10]), rng.choice([1, 1, 1, 2, 5])
    shares = rng.dirichlet(np.full(n_classes, rng.choice([3, 100]))) + 0.02
    truth = rng.choice(n_classes, n_rows, p=shares / shares.sum())
    cluster = truth * n_each + rng.integers(n_each, size=n_rows)

    centres = rng.standard_normal((n_classes * n_each, n_features))
    X = centres[cluster] * between(2, 6) / np.sqrt(2 * n_features)
    noise = rng.standard_normal(X.shape)
    if seed % 3 == 0:
        return X + noise, truth
    # The other clusters vary mostly in a few directions, which they share or not.
    rank = int(between(2, min(n_features, 30)))
    axes = rng.standard_normal((len(centres), rank, n_features)) / np.sqrt(n_features)
    axes = axes if seed % 3 == 1 else np.broadcast_to(axes[0], axes.shape)
    places = rng.standard_normal((n_rows, rank))
    X += between(1, 2.5) * np.einsum("ir,irj->ij", places, axes[cluster])
    return np.sin(between(0.2, 1.2) * X / X.std()) + between(0.1, 1) * noise, truth
