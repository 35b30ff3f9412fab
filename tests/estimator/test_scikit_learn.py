import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.data import CLASSIFIERS, blobs, digits


# The checks' own data draws these warnings, rightly.
@pytest.mark.filterwarnings(
    "ignore:y holds exactly -1 and", "ignore:.*(no path to a label|no better than chance)"
)
@parametrize_with_checks(
    [
        Classifier(**params)
        for Classifier in CLASSIFIERS
        for params in ({}, {"metric": "precomputed"})
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_tags(Classifier):
    assert get_tags(Classifier()).input_tags.sparse
    assert not get_tags(Classifier()).input_tags.pairwise
    assert get_tags(Classifier(metric="precomputed")).input_tags.pairwise
    assert get_tags(Classifier(affinity="precomputed")).input_tags.pairwise


def test_feature_names_are_kept_and_checked(Classifier):
    X, y, _ = blobs()
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    model = Classifier().fit(frame, y)
    assert model.feature_names_in_.tolist() == list("abcdefghijkl")
    assert model.score(frame, y) == 1
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


def test_after_a_column_transformer(Classifier):
    X, y, truth = blobs(n_features=3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(kind=np.array(list("uvv"))[truth])
    columns = make_column_transformer((OneHotEncoder(), ["kind"]), remainder=StandardScaler())
    assert make_pipeline(columns, Classifier()).fit(frame, y).score(frame, truth) > 0.95


def test_after_tfidf(Classifier):
    rng = np.random.default_rng(0)
    topics = ["rain wind cloud storm frost the", "goal team match score coach the"]
    texts = [" ".join(rng.choice(topics[row % 2].split(), 6)) for row in range(80)]
    pipeline = make_pipeline(TfidfVectorizer(), Classifier())
    pipeline.fit(texts, ["weather", "sport"] + [None] * 78)
    assert pipeline.predict(["wind and rain", "a late goal"]).tolist() == ["weather", "sport"]


def test_after_a_neighbours_transformer(Classifier):
    X, y, truth = blobs(spread=2)
    pipeline = make_pipeline(
        KNeighborsTransformer(n_neighbors=15), Classifier(metric="precomputed")
    )
    expected = Classifier(feature_weight=0).fit(X, y).predict(X + 0.2)
    assert_array_equal(pipeline.fit(X, y).predict(X + 0.2), expected)
    assert pipeline.score(X + 0.2, truth) > 0.8


@pytest.mark.xdist_group("pynndescent")
def test_after_pynndescents_transformer(Classifier):
    from pynndescent import PyNNDescentTransformer

    X, y, truth = digits()
    search = PyNNDescentTransformer(n_neighbors=15, random_state=0)
    # What fit_transform returns, less the minute in which it compiles a search for new rows.
    distances = search.fit(X.astype(np.float32), compress_index=False).transform(None)
    assert np.mean(Classifier(metric="precomputed").fit_predict(distances, y) == truth) > 0.9


def test_calibration_on_held_out_labels(Classifier):
    X, y, truth = digits(1000)
    model = Classifier().fit(X[:700], y[:700])
    calibrated = CalibratedClassifierCV(FrozenEstimator(model)).fit(X[700:900], truth[700:900])
    assert calibrated.score(X[900:], truth[900:]) > 0.8
