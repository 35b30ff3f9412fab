import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import BaggingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.semi_supervised import LabelSpreading

from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import WithUnlabeled
from tests.data import skewed

X, Y, TRUTH = skewed(600, share=0.15, n_labels=150, noise=0.3)
NAMES = np.array(["fine", "fraud"])[TRUTH]


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("names", [("a", "b"), (False, True), (2.0, 7.0), (-1, 1)])
def test_it_equals_a_fit_on_all_rows(container, names):
    labels = np.array(names)[TRUTH[:150]]
    model = WithUnlabeled(MBO(class_prior={names[1]: 0.15}), container(X[150:]))
    model.fit(container(X[:150]), labels)
    expected = MBO(class_prior={1: 0.15}).fit(container(X), Y)
    assert_allclose(model.predict_proba(container(X + 1)), expected.predict_proba(container(X + 1)))
    assert_array_equal(model.predict(container(X[:150])), labels, strict=True)


def test_it_serves_label_spreading_with_named_classes():
    model = WithUnlabeled(make_pipeline(StandardScaler(), LabelSpreading(gamma=2)), X[150:])
    expected = LabelSpreading(gamma=2).fit(scaled := StandardScaler().fit_transform(X), Y)
    assert_array_equal(
        model.fit(X[:150], NAMES[:150]).predict(X) == "fraud", expected.predict(scaled)
    )


@pytest.mark.filterwarnings("ignore:.*another class mix")  # a bag is a small sample
@pytest.mark.parametrize(
    "wrap",
    [
        CalibratedClassifierCV,
        TunedThresholdClassifierCV,
        OneVsRestClassifier,
        lambda model: BaggingClassifier(model, 3, random_state=0),
        lambda model: VotingClassifier([("a", model), ("b", LogisticRegression()), ("c", model)]),
    ],
)
def test_meta_estimators_find_the_rare_class(wrap):
    model = wrap(WithUnlabeled(MBO(), X[150:])).fit(X[:150], NAMES[:150])
    assert model.classes_.tolist() == ["fine", "fraud"]
    assert balanced_accuracy_score(NAMES[150:], model.predict(X[150:])) > 0.78


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (WithUnlabeled(MBO(metric="precomputed"), pd.DataFrame(X)), "precomputed graph"),
        (WithUnlabeled(MBO(), pd.DataFrame(X[:, :5])), r"has the columns \[5\]"),
        (WithUnlabeled(MBO(), X), "is a data frame"),
    ],
)
def test_rows_that_do_not_match_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(pd.DataFrame(X), TRUTH)


def test_a_column_stays_categorical_where_the_unlabelled_rows_add_a_category():
    known, others = (
        pd.DataFrame({"kind": part}, dtype="category")
        for part in (NAMES[:150], [*NAMES[150:], "new"])
    )
    columns = make_column_selector(dtype_include="category")
    encoder = make_column_transformer((OneHotEncoder(), columns))
    model = WithUnlabeled(make_pipeline(encoder, MBO()), others).fit(known, NAMES[:150])
    assert_array_equal(model.predict(others[:-1]), NAMES[150:])


def test_a_marker_left_in_y_draws_a_warning():
    with pytest.warns(UserWarning, match="move them from X"):
        WithUnlabeled(MBO(), X + 0.1).fit(X, Y)
