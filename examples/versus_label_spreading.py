"""Compare skmbo with a tuned LabelSpreading as the labels grow."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.semi_supervised import LabelSpreading

from skmbo import MassConservingMBOClassifier

X, truth = load_digits(return_X_y=True)
sizes = [1, 2, 3, 5, 10, 20]
models = {
    "skmbo": MassConservingMBOClassifier(),
    "LabelSpreading": LabelSpreading(kernel="knn", n_neighbors=10, alpha=0.9, max_iter=200),
}


def accuracy(model, per_class, seed):
    rng, y = np.random.default_rng(seed), np.full(len(X), -1)
    for digit in range(10):
        y[rng.choice(np.flatnonzero(truth == digit), per_class, replace=False)] = digit
    return 100 * np.mean((model.fit(X, y).transduction_ == truth)[y < 0])


figure, ax = plt.subplots(layout="constrained")
for (name, model), marker in zip(models.items(), "os", strict=True):
    scores = np.array([[accuracy(model, size, seed) for size in sizes] for seed in range(5)])
    ax.errorbar(sizes, scores.mean(axis=0), scores.std(axis=0), marker=marker, label=name)
    print(name, scores.mean(axis=0).round(1))
ax.set(xlabel="Labels for each digit", ylabel="Accuracy, %, over 5 draws", xticks=sizes)
ax.legend()
figure.savefig("versus_label_spreading.png")
