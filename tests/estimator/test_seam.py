import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmbo import MassConservingMBOClassifier as MBO
from skmbo._estimator.seam import fitted_classifier, read_labeled_graph, relabel
from skmbo._input.targets import Prior
from skmbo.labeling import rank_labels, suggest_rows
from tests.data import assert_unchanged, blobs


@pytest.mark.parametrize("function", [rank_labels, suggest_rows])
def test_the_model_must_be_a_fitted_classifier(function):
    with pytest.raises(NotFittedError):
        function(MBO())
    with pytest.raises(ValueError, match="not StandardScaler"):
        function(StandardScaler())


def test_the_classifier_is_found_inside_pipelines_and_searches():
    X, y, _ = blobs()
    search = GridSearchCV(make_pipeline(StandardScaler(), MBO()), {}, cv=2).fit(X, y)
    assert fitted_classifier(search) is search.best_estimator_[-1]


def test_relabelling_equals_a_fit_is_silent_and_changes_no_model(Classifier, capsys):
    X, y, _ = blobs(spread=2.5)
    model = Classifier(fidelity=0.7).fit(X, y).set_params(verbose=1)
    before, fitted = vars(model).copy(), read_labeled_graph(model)
    hidden, shares = np.flatnonzero(y >= 0)[:2], np.array([0.5, 0.25, 0.25])
    outcome = relabel(model, fitted.graph, fitted.labels.hiding(hidden), Prior(shares))
    assert_unchanged(model, before)
    assert_array_equal(fitted.labels.codes, y)
    assert capsys.readouterr().err == ""
    y[hidden] = -1
    expected = Classifier(fidelity=0.7, class_prior=shares).fit(X, y)
    assert_array_equal(outcome.tables[0], read_labeled_graph(expected).tables[0])
