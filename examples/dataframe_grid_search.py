"""Tune on a DataFrame in its own units, whose string labels are mostly missing."""

from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV

from skmbo import MassConservingMBOClassifier
from skmbo.model_selection import SemiSupervisedKFold

X, codes = load_wine(return_X_y=True, as_frame=True)
truth = codes.map({0: "Barolo", 1: "Grignolino", 2: "Barbera"})
y = truth.where(truth.index % 8 == 0)  # the others are missing

search = GridSearchCV(
    MassConservingMBOClassifier(),
    {"n_neighbors": [7, 15, 30]},
    cv=SemiSupervisedKFold(),
    scoring="neg_log_loss",  # with few labels, accuracy is too coarse to choose by
).fit(X, y)

print(search.best_params_)
print(f"{y.count()} labels; {(search.predict(X) == truth)[y.isna()].mean():.1%} of the rest right")
