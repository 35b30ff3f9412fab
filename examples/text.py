"""Sort documents by topic through TF-IDF: here, the docstrings of three SciPy modules."""

import numpy as np
from scipy import linalg, signal, stats
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

from skmbo import MassConservingMBOClassifier

documents, truth, y = [], [], []
for topic, module in {"algebra": linalg, "signals": signal, "statistics": stats}.items():
    texts = [getattr(module, name).__doc__ or "" for name in sorted(module.__all__)]
    # Keep the descriptions alone: the examples below them name their module.
    texts = [text.split("Examples\n")[0] for text in texts if len(text) > 400]
    documents += texts
    truth += [topic] * len(texts)
    y += [topic if row % 20 == 0 else None for row in range(len(texts))]

pipeline = make_pipeline(
    TfidfVectorizer(stop_words="english", sublinear_tf=True, min_df=2),
    MassConservingMBOClassifier(metric="cosine"),
)
right = pipeline.fit_predict(documents, y) == np.array(truth)
unlabelled = np.equal(y, None)
print(f"{len(y)} documents, {sum(~unlabelled)} labels: {right[unlabelled].mean():.1%} right")
print(pipeline.predict(["design a lowpass filter", "the eigenvalues of a symmetric matrix"]))
