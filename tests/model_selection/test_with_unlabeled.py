import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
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
from skmbo._input.tables import stack_rows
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


@pytest.mark.parametrize(
    ("top", "bottom", "dtype"),
    [
        (pd.Series([1, 2]), pd.Series([3], dtype="int32"), "int64"),
        (pd.Series([np.nan, np.nan]), pd.Series(["a"]), "object"),
        (*(pd.Categorical([name], ordered=True) for name in "ab"), "category"),
        (pl.Series([1, 2]), pl.Series([3], dtype=pl.Int32), "Int64"),
        (pl.Series([None, None]), pl.Series([0.5]), "Float64"),
        (pl.Series([True, False]), pl.Series([3]), "Int64"),
    ],
)
def test_a_column_gets_the_type_that_holds_both_of_its_parts(top, bottom, dtype):
    Frame = pl.DataFrame if isinstance(top, pl.Series) else pd.DataFrame
    both = stack_rows(Frame({"a": top, "b": 0}), Frame({"b": 1, "a": bottom}))
    assert str(both["a"].dtype) == dtype
    assert list(both["b"]) == [0] * len(top) + [1]


@pytest.mark.parametrize(
    "part",
    [pd.Series(["a", "b"]), sp.csr_matrix(X[:2]), sp.csr_array(X[:2]), pa.table({"a": [1, 2]})],
)
def test_a_pipeline_gets_the_container_that_it_was_written_for(part):
    both = stack_rows(part, part)
    assert (type(both), both.shape[0]) == (type(part), 4)


def test_a_marker_left_in_y_draws_a_warning():
    with pytest.warns(UserWarning, match="move them from X"):
        WithUnlabeled(MBO(), X + 0.1).fit(X, Y)
