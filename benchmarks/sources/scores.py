"""Scores from outside: of a zero-shot model, an older classifier, and a simulated other view."""

import numpy as np
from scipy.special import softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from sources.fetch import CACHE
from sources.sentences import embed

# A phrase for each class, in the order of the classes. A language model wrote them.
CLASS_NAMES = {
    "newsgroups": "atheism, computer graphics, Microsoft Windows, PC hardware, Mac hardware, "
    "the X window system, for sale, cars, motorcycles, baseball, hockey, cryptography, "
    "electronics, medicine, space, Christianity, guns, the Middle East, politics, religion",
    "computer_newsgroups": "computer graphics, Microsoft Windows, PC hardware, Mac hardware, "
    "the X window system",
    "reuters": "acquisitions, crude oil, earnings, grain, interest rates, foreign exchange, "
    "shipping, trade",
    "tweet_authors": "a tweet by Hillary Clinton, a tweet by Donald Trump",
    "noun_glosses": "an act, an animal, a man-made object, an attribute, knowledge, "
    "communication, a group, a location, a person, a plant, a state, a substance",
    "parts_of_speech": "an adjective, an adverb, a noun, a verb",
    "fortunes": "art, computers, education, food, law, politics, science, sports",
    "reuters_rare_topics": "aluminium, cocoa, coffee, copper, consumer prices, "
    "gross national product, gold, grain, industrial production, jobs, currency reserves, sugar",
    "verb_glosses": "body care, change, thinking, communication, touching, creating, motion, "
    "possession, social life, being",
}
TEMPERATURE = 0.05


def zero_shot(name, X):
    """Score embedded texts by their cosine with each class's name."""
    path = CACHE / f"{name}_names.npy"
    if not path.exists():
        np.save(path, embed(CLASS_NAMES[name].split(", ")))
    return softmax(X @ np.load(path).T / TEMPERATURE, axis=1)


def older_classifier(X, truth, rng):
    """Fit one of three kinds on some rows. Return the other rows, and its scores for them.

    It may have seen another class mix.
    """
    n_classes, kind = truth.max() + 1, rng.integers(3)
    size = min(n_classes * 2 ** rng.uniform(1, 6), len(truth) / 4)
    mix = rng.dirichlet(np.full(n_classes, rng.choice([2, 100])))[truth]
    seen = rng.choice(len(truth), int(size), replace=False, p=mix / mix.sum())
    seen = np.union1d(seen, [rng.choice(np.flatnonzero(truth == k)) for k in range(n_classes)])
    rows = np.setdiff1d(np.arange(len(truth)), seen)
    if kind == 0:  # like a zero-shot model, it knows one direction for each class
        unit = normalize(X - rng.uniform(0.5, 1) * X.mean(axis=0))
        means = normalize([unit[seen][truth[seen] == k].mean(axis=0) for k in range(n_classes)])
        cosines = unit[rows] @ means.T
        scores = softmax(cosines * rng.uniform(1, 3) / cosines.std(axis=1).mean(), axis=1)
    else:
        forest = RandomForestClassifier(30, random_state=0)
        model = forest if kind == 1 else LogisticRegression(C=X.shape[1] ** 0.5 / X.var(0).sum())
        scores = model.fit(X[seen], truth[seen]).predict_proba(X[rows])
    return rows, scores


def another_view(truth, rng):
    """Simulate a model of other data on the same rows, whose errors have nothing to do with X."""
    n_classes, signal = truth.max() + 1, rng.uniform(0.7, 2.5)
    logits = signal * np.eye(n_classes)[truth] + rng.standard_normal((len(truth), n_classes))
    priors = np.log(np.bincount(truth) + 1) * rng.integers(2)
    return softmax(signal * logits + priors, axis=1)
