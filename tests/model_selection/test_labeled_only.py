import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import LabeledOnly, SemiSupervisedKFold
from tests.data import skewed

X, _, TRUTH = skewed(400, share=0.25, noise=0.3)
LABELED = np.arange(400) % 5 == 2
Y = np.where(LABELED, TRUTH, -1)


@pytest.mark.filterwarnings(
    "ignore:y holds exactly -1 and", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@parametrize_with_checks(
    [
        LabeledOnly(LogisticRegression()),
        LabeledOnly(DecisionTreeClassifier(random_state=0)),
        LabeledOnly(SelectKBest(k=1)),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("container", [np.asarray, sp.coo_array, pd.DataFrame, np.ndarray.tolist])
def test_it_equals_a_fit_on_the_labelled_rows(container):
    y, weights = np.array(["no", "yes", "?"])[Y], 1 + np.arange(400) % 3
    model = LabeledOnly(LogisticRegression(tol=1e-9), unlabeled="?")
    model.fit(container(X), y, sample_weight=weights)
    expected = LogisticRegression(tol=1e-9).fit(X[LABELED], y[LABELED], weights[LABELED])
    assert_allclose(model.predict_proba(container(X)), expected.predict_proba(X), 1e-4)
    score = expected.score(X[LABELED], y[LABELED], weights[LABELED])
    assert model.score(container(X), y, weights) == pytest.approx(score)


def test_it_has_the_methods_of_its_estimator():
    assert not hasattr(LabeledOnly(LinearSVC()), "predict_proba")
    assert not hasattr(LabeledOnly(LinearSVC()), "transform")
    assert not hasattr(LabeledOnly(SelectKBest()), "predict")


def test_it_can_be_scored_and_tuned_beside_skmbo():
    model = LabeledOnly(LogisticRegression())
    assert cross_val_score(model, X, Y, cv=SemiSupervisedKFold(), scoring="roc_auc").mean() > 0.95
    search = GridSearchCV(model, {"estimator__C": [1e-4, 10]}).fit(X, Y)
    assert search.best_params_ == {"estimator__C": 10}


def test_a_selector_finds_the_columns_of_the_classes_and_not_of_the_marker():
    rows = np.c_[X, 5 * LABELED + X[::-1, 3]]
    assert SelectKBest(k=2).fit(rows, Y).get_support()[-1]
    pipeline = make_pipeline(LabeledOnly(SelectKBest(k=2)), MBO()).fit(rows, Y)
    assert pipeline[0].get_feature_names_out().tolist() == ["x0", "x1"]
    assert np.mean(pipeline[-1].transduction_ == TRUTH) > 0.9


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_target_encoder_keeps_each_label_out_of_its_own_row(output):
    columns = {"id": np.arange(400), "kind": TRUTH}
    frame = (
        pl.DataFrame(columns) if output == "polars" else pd.DataFrame(columns, np.arange(400)[::-1])
    )
    encoder = LabeledOnly(TargetEncoder())
    if output != "polars":  # scikit-learn 1.6 cannot split the columns of today's polars
        encoder = make_column_transformer((encoder, ["id", "kind"]))
    encoded = encoder.set_output(transform=output).fit_transform(frame, Y)
    assert isinstance(encoded, np.ndarray if output == "default" else type(frame))
    by_id, by_kind = np.asarray(encoded).T
    assert_allclose(by_id, TRUTH[LABELED].mean(), atol=0.03)
    assert_allclose(by_kind, TRUTH)


def test_texts_and_a_given_kernel():
    texts = ["rain wind", "goal team", "wind storm", "team coach"]
    pipeline = LabeledOnly(make_pipeline(TfidfVectorizer(), LogisticRegression()))
    assert pipeline.fit(texts, ["a", "b", None, None]).predict(texts).tolist() == list("abab")

    given = LabeledOnly(SVC(kernel="precomputed")).fit(X @ X.T, Y)
    expected = SVC(kernel="linear").fit(X[LABELED], Y[LABELED])
    assert_array_equal(given.predict(X[:50] @ X.T), expected.predict(X[:50]))


def test_routed_weights_reach_the_estimator():
    weights = np.where(TRUTH == 1, 50.0, 1)
    expected = LogisticRegression().fit(X[LABELED], Y[LABELED], weights[LABELED])
    with config_context(enable_metadata_routing=True):
        inner = LogisticRegression().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(LabeledOnly(inner)).fit(X, Y, sample_weight=weights)
    assert_allclose(pipeline[-1].estimator_.coef_, expected.coef_)


def test_frames_with_a_repeated_index_come_out_in_order():
    frame = pd.DataFrame(X, index=np.arange(len(X)) // 2).add_prefix("c")
    step = LabeledOnly(SelectKBest(k=2)).set_output(transform="pandas")
    found = step.fit_transform(frame, pd.Series(Y, frame.index))
    assert found.equals(frame[found.columns])
