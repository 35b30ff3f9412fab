"""Simulated batches: the rows of any set are dealt out, and each batch is distorted in its way."""

import numpy as np

EFFECTS = "none", "mix", "population", "offset", "distortion"


def in_batches(X, truth, effect, rng):
    """Return X as the batches would have measured it, and the batch of each row.

    With "none" the batches are alike, and with "mix" their class shares differ. With "population"
    they hold other rows, such as older patients, but measure them alike. "offset" moves each batch.
    "distortion" also scales it and its columns, and moves each of its classes a little.
    """
    n_batches, n_classes = rng.choice([2, 2, 3, 4, 6]), truth.max() + 1
    evenness = {"none": 1e4, "population": 1e4, "mix": 0.5}.get(effect, rng.choice([0.7, 3, 30]))
    logits = np.log(rng.dirichlet(np.full(n_batches, evenness), n_classes) + 1e-9)[truth]
    means = np.array([X[truth == k].mean(axis=0) for k in range(n_classes)])
    residuals = X - means[truth]
    if effect == "population":
        scores = (X - X.mean(axis=0)) @ rng.standard_normal((X.shape[1], n_batches))
        logits += rng.uniform(1, 4) * scores / scores.std()
    batch = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    if effect not in ("offset", "distortion"):
        return X, batch

    def draw_moves(count):
        """Draw vectors of a usual residual's length: partly along the data, partly anywhere."""
        along = rng.standard_normal((count, len(X))) @ residuals / len(X) ** 0.5
        anywhere = rng.standard_normal((count, X.shape[1])) * residuals.std(axis=0)
        return np.cos(angle) * along + np.sin(angle) * anywhere

    angle, size = rng.uniform(0, np.pi / 2), 2 ** rng.uniform(-2, 0.7)
    moves = size * draw_moves(n_batches)[batch]
    if effect == "distortion":
        by_class = draw_moves(n_batches * n_classes)[batch * n_classes + truth]
        moves += rng.uniform(0.1, 0.5) * size * by_class
        logs = rng.standard_normal((n_batches, X.shape[1])) + rng.standard_normal((n_batches, 1))
        factors = np.exp(rng.uniform(0, 0.3) * logs)
        moves += (factors[batch] - 1) * (X - X.mean(axis=0))
    return (X + moves).astype(np.float32), batch
