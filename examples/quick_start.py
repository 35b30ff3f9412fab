"""Label 1,797 handwritten digits from 30 labels."""

import numpy as np
from sklearn.datasets import load_digits

from skmbo import MassConservingMBOClassifier

X, truth = load_digits(return_X_y=True)
y = np.full(len(X), -1)  # -1 marks an unlabelled row
y[:30] = truth[:30]

model = MassConservingMBOClassifier().fit(X, y)
print(f"{np.mean(model.transduction_[30:] == truth[30:]):.1%} of the unlabelled rows are right")
