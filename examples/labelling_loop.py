"""Let the model choose what to label next, check the labels, and look at the result."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE

from skmbo import MassConservingMBOClassifier
from skmbo.labeling import rank_labels, suggest_rows
from skmbo.plotting import ClassMassDisplay, EnergyDisplay, LabelingDisplay

X, truth = load_digits(return_X_y=True)
y = np.where(np.arange(len(X)) < 10, truth, -1)

# Chosen rows are no random sample, so their counts must not set the class masses.
model = MassConservingMBOClassifier(class_prior="graph").fit(X, y)
for _ in range(4):
    rows = suggest_rows(model, 10)
    y[rows] = truth[rows]  # in practice, a person looks at X[rows]
    model.update_labels(y)
    print(f"{np.sum(y >= 0)} labels: {np.mean((model.transduction_ == truth)[y < 0]):.1%} right")

print("The labels to check first are in rows", rank_labels(model).rows[:3])

figure, axes = plt.subplot_mosaic("AAB;AAC", figsize=(12, 5.5), layout="constrained")
embedding = TSNE(max_iter=400, random_state=0).fit_transform(X)
LabelingDisplay.from_estimator(model, embedding, ax=axes["A"])
axes["A"].set(title="1,797 digits from 50 labels", xticks=[], yticks=[])
ClassMassDisplay.from_estimator(model, ax=axes["B"])
EnergyDisplay.from_estimator(model, ax=axes["C"])
figure.savefig("labelling_loop.png")
