import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import beta
from sklearn.calibration import calibration_curve

from skmbo import AllenCahnClassifier
from skmbo import MassConservingMBOClassifier as MBO
from skmbo.model_selection import estimate_shares, held_out_proba
from skmbo.model_selection._cross_validation import HeldOut
from skmbo.plotting import (
    ClassMassDisplay,
    EnergyDisplay,
    ExplanationDisplay,
    LabelingDisplay,
    ReliabilityDisplay,
)
from tests.data import batches, blobs, skewed

NAMES = [r"$\bad{$", "$5 to $9", "_other"]


@pytest.fixture(scope="module")
def fitted():
    X, y, _ = blobs(spread=2, n_features=3)
    return AllenCahnClassifier(epsilon=[9, 3]).fit(X, np.array([*NAMES, None])[y]), X, y


def test_the_labelling_shows_each_row_once_with_its_confidence(fitted):
    model, X, y = fitted
    ax = pyplot.subplots()[1]
    display = LabelingDisplay.from_estimator(model, X[:, :2], ax=ax)
    assert display.ax_ is ax
    for position, name in enumerate(model.classes_):
        found, given = ((model.transduction_ == name) & rows for rows in (y < 0, y >= 0))
        assert_array_equal(display.scatters_[position].get_offsets(), X[found, :2])
        assert_array_equal(display.label_scatters_[position].get_offsets(), X[given, :2])
        confidence = model.label_distributions_[found, position]
        assert np.corrcoef(display.scatters_[position].get_alpha(), confidence)[0, 1] > 0.999


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_many_columns_are_drawn_by_their_principal_components(fitted, container):
    model, X, _ = fitted
    left, lengths, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    coordinates = LabelingDisplay.from_estimator(model, container(X)).coordinates
    assert_allclose(np.abs(coordinates), np.abs(left * lengths)[:, :2], atol=1e-8)
    with pytest.raises(ValueError, match="training rows"):
        LabelingDisplay.from_estimator(model, container(X[1:]))


def test_one_column_is_drawn_against_the_row_number(fitted):
    model, X, _ = fitted
    coordinates = LabelingDisplay.from_estimator(model, X[:, :1]).coordinates
    assert_array_equal(coordinates, np.c_[X[:, 0], np.arange(len(X))])


def test_class_names_stay_plain_text(fitted):
    model, X, _ = fitted
    labeling, masses = (
        LabelingDisplay.from_estimator(model, X),
        ClassMassDisplay.from_estimator(model),
    )
    labeling.figure_.canvas.draw()
    masses.figure_.canvas.draw()
    for texts in labeling.legend_.get_texts()[:3], masses.ax_.get_yticklabels():
        assert [text.get_text() for text in texts] == sorted(NAMES)


def test_twenty_six_classes_look_different():
    display = LabelingDisplay(np.ones((26, 2)), np.eye(26), range(26), np.ones(26)).plot()
    keys = display.legend_.legend_handles[:26]
    assert len({(key.get_color(), key.get_marker()) for key in keys}) == 26


def test_the_energy_has_a_line_for_each_stage(fitted):
    lines = EnergyDisplay.from_estimator(fitted[0]).lines_
    assert [line.get_label() for line in lines] == ["τ = 4.5", "τ = 1.5"]
    assert_array_equal(np.concatenate([line.get_ydata() for line in lines]), fitted[0].energy_)


def test_masses_stand_beside_the_jeffreys_intervals(fitted):
    display = ClassMassDisplay.from_estimator(fitted[0])
    assert_allclose([bar.get_width() for bar in display.bars_], fitted[0].class_masses_)
    assert_allclose(display.intervals_.get_segments()[0][:, 0], beta(3.5, 6.5).interval(0.95))


def test_the_shares_of_the_unlabelled_rows_are_drawn_with_their_intervals():
    X, y, truth, batch = batches()
    model = MBO().fit(X, y, batch=batch)
    for name in None, 2:
        drawn = ClassMassDisplay.from_estimator(model, batch=name).share_intervals_.get_segments()
        estimate = estimate_shares(model, batch=name)
        assert_allclose(np.array(drawn)[:, :, 0].T, [estimate.low, estimate.high])
    assert ClassMassDisplay.from_estimator(model.update_labels(truth)).share_intervals_ is None


def test_missing_matplotlib_is_explained(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        EnergyDisplay.from_estimator(fitted[0])


def test_the_ranges_of_a_prior_are_drawn_around_their_bars():
    X, y, _ = blobs()
    model = MBO(class_prior={0: (0.2, 0.3), 2: 0.25}).fit(X, y)
    frames = ClassMassDisplay.from_estimator(model).ranges_
    assert_allclose([(bar.get_x(), bar.get_width()) for bar in frames], [(0.2, 0.1), (0.25, 0)])
    assert_allclose([bar.get_center()[1] for bar in frames], [0, 2], atol=1e-12)
    assert ClassMassDisplay.from_estimator(MBO().fit(X, y)).ranges_ is None


@pytest.mark.parametrize("pos_label", [None, 1])
def test_the_reliability_is_the_calibration_curve_of_the_hidden_labels(pos_label):
    X, y, _ = skewed(600, share=0.3)
    model = MBO().fit(X, y)
    held_out = held_out_proba(model)
    events = HeldOut.predict(model, 5).winners if pos_label is None else pos_label
    observed, predicted = calibration_curve(y[:120] == events, held_out[np.arange(120), events])
    display = ReliabilityDisplay.from_estimator(model, pos_label=pos_label)
    assert_allclose(display.line_.get_xydata(), np.c_[predicted, observed])
    assert display.counts_.sum() == 120
    with pytest.raises(ValueError, match="pos_label must be one of"):
        ReliabilityDisplay.from_estimator(model, pos_label="rare")


def test_the_parts_of_an_explanation_add_up_to_the_log_odds(fitted):
    model, _, y = fitted
    row = int(np.flatnonzero(y < 0)[0])
    chances = dict(zip(model.classes_, model.label_distributions_[row], strict=True))
    own = chances.pop(model.transduction_[row])
    for rival, pick in (None, max), (min(chances, key=chances.get), min):
        display = ExplanationDisplay.from_estimator(model, row, rival=rival)
        display.figure_.canvas.draw()
        total = sum(bar.get_width() for bar in display.bars_)
        assert total == pytest.approx(np.log(own / pick(chances.values())))
    with pytest.raises(ValueError, match="rival must be one of the classes"):
        ExplanationDisplay(display.explanation, rival=model.transduction_[row]).plot()
