"""Carry the cell types of two studies over to a third, which was measured on another device."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression

from skmbo import MassConservingMBOClassifier
from skmbo.model_selection import estimate_score, estimate_shares

# Made-up cells, as 20 principal components. Each study has its own mix, gain and offset.
rng = np.random.default_rng(0)
types = np.array(["B cell", "NK cell", "T cell", "monocyte"])
centres = rng.normal(0, 0.9, (len(types), 20))
studies = {
    "first": ([60, 30, 120, 90], 1.1, 0.4),
    "second": ([80, 50, 110, 60], 1.0, 0.4),
    "new": ([150, 60, 600, 190], 0.7, 1.3),
}
parts, codes = [], []
for counts, gain, offset in studies.values():
    codes.append(np.repeat(np.arange(len(types)), counts))
    parts.append(gain * rng.normal(centres[codes[-1]]) + rng.normal(0, offset, 20))
X, truth = np.concatenate(parts), types[np.concatenate(codes)]
study = np.repeat(list(studies), list(map(len, parts)))
is_new = study == "new"
y = np.where(is_new, None, truth)

model = MassConservingMBOClassifier().fit(X, y, batch=study)
found = {
    "Logistic regression": LogisticRegression().fit(X[~is_new], truth[~is_new]).predict(X),
    "skmbo with batch=": model.transduction_,
}
accuracies = {name: np.mean((each == truth)[is_new]) for name, each in found.items()}
for name, accuracy in accuracies.items():
    print(f"{name} is right on {accuracy:.0%} of the new cells.")

score = estimate_score(model)  # it hides one labelled study at a time
print(f"Without their true types, one would expect {score.low:.0%} to {score.high:.0%}.")

estimate = estimate_shares(model, batch="new")
true_shares = np.mean(truth[is_new, None] == model.classes_, axis=0)
for name, share, low, high in zip(types, estimate.shares, estimate.low, estimate.high, strict=True):
    print(f"{name}: {share:.0%} of the new study, between {low:.0%} and {high:.0%}")

figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
plane = PCA(2).fit_transform(X)
colors = ["#0072B2", "#E69F00", "#009E73", "#CC79A7"]
for ax, (name, each) in zip(axes, found.items(), strict=False):
    for kind, color in zip(types, colors, strict=True):
        old, new = plane[~is_new & (truth == kind)].T, plane[is_new & (each == kind)].T
        ax.scatter(*old, s=14, facecolors="none", edgecolors=color, linewidths=0.6)
        ax.scatter(*new, s=6, color=color)
    wrong = plane[is_new & (each != truth)].T
    ax.scatter(*wrong, s=10, marker="x", color="k", linewidths=0.5, label="Wrong")
    ax.set(title=f"{name}: {accuracies[name]:.0%} right", xticks=[], yticks=[])
    ax.set_xlabel("Rings are labelled cells, and dots the new study")
axes[0].legend()
errors = estimate.shares - estimate.low, estimate.high - estimate.shares
axes[2].bar(types, estimate.shares, yerr=errors, color=colors, capsize=4)
axes[2].plot(types, true_shares, "kD", markerfacecolor="w", label="True share")
axes[2].set_title("Shares in the new study, with 95% intervals")
axes[2].legend()
figure.savefig("label_transfer.png")
