"""From a raw data frame with a few labels to a decision: use skmbo or not, and on which rows."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.semi_supervised import LabelSpreading

from skmbo import MassConservingMBOClassifier
from skmbo.labeling import pseudo_labels
from skmbo.model_selection import compare, estimate_score
from skmbo.plotting import ReliabilityDisplay

# Made-up pumps. One fails if its pressure is far too high or too low for its speed.
rng, n_pumps = np.random.default_rng(0), 4000
speed, strain = rng.normal(1500, 200, n_pumps), rng.standard_normal(n_pumps)
pumps = pd.DataFrame(
    {
        "speed": speed,
        "pressure": speed / 300 + strain,
        "age": np.where(rng.random(n_pumps) < 0.1, np.nan, rng.uniform(0, 12, n_pumps)),
        "site": rng.choice(["north", "south"], n_pumps),
    }
)
truth = pd.Series(np.where(np.abs(strain) + rng.normal(0, 0.15, n_pumps) > 1.6, "fails", "fine"))
y = truth.where(rng.random(n_pumps) < 0.06)  # a random few were inspected
print(y.value_counts(dropna=False).to_string(), end="\n\n")


def on_columns(classifier):
    """Prepare the frame for a rival. skmbo takes it as it is."""
    columns = make_column_transformer(
        (
            make_pipeline(SimpleImputer(), StandardScaler()),
            make_column_selector(dtype_include="number"),
        ),
        (OneHotEncoder(), ["site"]),
    )
    return make_pipeline(columns, classifier)


# 1. Is it better than the alternatives? Accuracy would flatter a model that never says "fails".
rivals = {
    "skmbo": MassConservingMBOClassifier(),
    "linear": on_columns(LogisticRegression()),
    "spreading": on_columns(LabelSpreading(kernel="knn", n_neighbors=10, alpha=0.9, max_iter=200)),
}
table = pd.DataFrame(compare(rivals, pumps, y, scoring="balanced_accuracy")).set_index("name")
print(table.round(2).to_string(), end="\n\n")
leader = table["score"].idxmax()
undecided = table.index[table["difference_high"] >= 0].drop("skmbo").tolist()
if leader != "skmbo":
    print(f"Do not use skmbo: {leader} scores higher.")
elif undecided:
    print(f"Use skmbo, though these labels cannot tell it from {', '.join(undecided)}.")
else:
    print("Use skmbo: it is surely ahead of the others.")

# 2. How good is it?
model = rivals["skmbo"].fit(pumps, y)
estimate = estimate_score(model, "balanced_accuracy")
print(f"Its balanced accuracy is {estimate.score:.0%} ({estimate.low:.0%} to {estimate.high:.0%}).")

# 3. Which pumps need no inspection?
trusted = pseudo_labels(model, error_rate={"fine": 0.02, "fails": 0.2})
print("These predictions can be kept:", pd.Series(trusted.labels).value_counts().to_dict())

figure, ax = plt.subplots(figsize=(6.5, 4.5), layout="constrained")
ReliabilityDisplay.from_estimator(model, pos_label="fails", ax=ax)
figure.savefig("use_it_or_not.png")
