"""Find a rare class in a table, from a few confirmed cases and a rough idea of how rare it is."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_score, recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier
from skmbo.plotting import ClassMassDisplay

# Made-up payments. The 2% that are most unusual in amount and distance together are fraud.
rng = np.random.default_rng(0)
columns = ["log amount", "log distance", "hour", "card age", "payments today", "shop size"]
payments = pd.DataFrame(rng.standard_normal((8000, len(columns))), columns=columns)
risk = payments["log amount"] + payments["log distance"] + rng.normal(0, 0.3, len(payments))
truth = pd.Series(np.where(risk > risk.quantile(0.98), "fraud", "fine"))

# Cases were picked from both classes, so their counts say nothing of how common fraud is.
checked = truth.groupby(truth).sample(10, random_state=0).index
y = truth.where(truth.index.isin(checked))

linear = make_pipeline(StandardScaler(), LogisticRegression())
found = {"Logistic regression": linear.fit(payments.loc[checked], y[checked]).predict(payments)}
for name, prior in ("No prior", "auto"), ("Fraud is 1% to 3%", {"fraud": (0.01, 0.03)}):
    model = make_pipeline(StandardScaler(), MassConservingMBOClassifier(class_prior=prior))
    found[name] = model.fit_predict(payments, y)

for name, classes in found.items():
    is_fraud, is_flagged = (truth == "fraud")[y.isna()], (classes == "fraud")[y.isna()]
    precision, recall = precision_score(is_fraud, is_flagged), recall_score(is_fraud, is_flagged)
    print(
        f"{name}: {is_flagged.sum()} rows flagged, precision {precision:.0%}, recall {recall:.0%}"
    )

payments["chance of fraud"] = model[-1].label_distributions_[:, 1]
print(payments[y.isna()].nlargest(3, "chance of fraud").round(2).to_string())

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ClassMassDisplay.from_estimator(model, ax=ax)
figure.savefig("rare_class.png")
