"""Label texts from the names of their classes alone, and then ask for twenty labels.

The texts are the summaries of SciPy's functions. This needs the packages huggingface-hub,
onnxruntime, tokenizers and pandas, and downloads a sentence encoder of 90 MB once.
"""

import inspect
from importlib import import_module

import numpy as np
import pandas as pd
from huggingface_hub import hf_hub_download
from onnxruntime import InferenceSession
from scipy.special import softmax
from sklearn.preprocessing import normalize
from tokenizers import Tokenizer, Truncation

from skmbo import MassConservingMBOClassifier
from skmbo.labeling import explain, suggest_rows
from skmbo.plotting import ExplanationDisplay

ENCODER = "Xenova/all-MiniLM-L6-v2"
TOPICS = {
    "image processing": "ndimage",
    "interpolation": "interpolate",
    "linear algebra": "linalg",
    "optimization": "optimize",
    "signal processing": "signal",
    "special functions": "special",
    "statistics": "stats",
}


def embed(texts):
    """Return a unit vector for each text. Any sentence encoder will do."""
    network = InferenceSession(hf_hub_download(ENCODER, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(ENCODER, "tokenizer.json"))
    tokenizer.truncation, tokenizer.padding = Truncation(max_length=32), None
    encode, vectors = tokenizer.compile().encode, []
    for text in texts:
        ids = np.array([encode(text).ids], np.int64)
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
        vectors.append(network.run(None, inputs)[0][0].mean(axis=0))
    return normalize(vectors)


topic_of = {}
for topic, name in TOPICS.items():
    module = import_module(f"scipy.{name}")
    for function in filter(callable, (getattr(module, each) for each in module.__all__)):
        paragraphs = (inspect.getdoc(function) or "").split("\n\n")
        # Compiled functions start with their signature.
        topic_of[next((text for text in paragraphs if "=" not in text), "")] = topic
texts, truth = list(topic_of), np.array(list(topic_of.values()))

# The zero-shot scores say how near each text is to each class's name.
X = embed(texts)
scores = pd.DataFrame(softmax(20 * X @ embed(TOPICS).T, axis=1), columns=list(TOPICS))
print(f"{len(texts)} texts. The scores alone: {np.mean(scores.idxmax(axis=1) == truth):.1%} right")

# Chosen rows are no random sample, so their counts must not set the class masses.
model = MassConservingMBOClassifier(metric="cosine", class_prior="graph")
model.fit(X, prior_proba=scores)
print(f"skmbo, without labels: {np.mean(model.transduction_ == truth):.1%} right")

y = np.full(len(texts), None)
for _ in range(2):
    rows = suggest_rows(model, 10)
    y[rows] = truth[rows]  # in practice, a person reads these texts
    model.update_labels(y)
is_right = (model.transduction_ == truth)[pd.isna(y)]
print(f"With twenty chosen labels: {is_right.mean():.1%} of the other texts")

overruled = np.flatnonzero((model.transduction_ != scores.idxmax(axis=1)) & pd.isna(y))
row = overruled[model.label_distributions_[overruled].max(axis=1).argmax()]
why = explain(model, row)
print(f"\nThe scores were overruled for {texts[row]!r}\n{why}")
figure = ExplanationDisplay(why, rival=scores.iloc[row].idxmax()).plot().figure_
figure.savefig("zero_shot.png")
