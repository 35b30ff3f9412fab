"""The examples and the code in the manual run as they stand, and give what they promise."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, f1_score, log_loss, roc_auc_score

from tests.devices import ON_DEVICE

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def percentages(output):
    return [float(number) for number in re.findall(r"([\d.]+)%", output)]


def check_dataframe_grid_search(names, output):
    assert percentages(output)[0] > 90


def check_label_transfer(names, output):
    linear, ours, low, high = percentages(output)[:4]
    assert linear + 15 < ours
    assert low <= ours <= high
    estimate, true = names["estimate"], names["true_shares"]
    assert estimate.shares == pytest.approx(true, abs=0.03)
    assert ((estimate.low < true) & (true < estimate.high)).all()


def check_labelling_loop(names, output):
    first, *_, last = percentages(output)
    assert last > max(first, 97)


def check_network(names, output):
    right, *shares = percentages(output)
    assert right > 97
    assert shares == pytest.approx([50, 30, 20], abs=2)


def check_photograph(names, output):
    flower = names["flower"][..., 0] > 0.5
    red, _, blue = names["image"].transpose(2, 0, 1)
    assert percentages(output) == [20.5]
    assert np.mean(flower == (red > blue + 0.1)) > 0.9


def check_quick_start(names, output):
    assert percentages(output)[0] > 92


def check_rare_class(names, output):
    linear, _, _, _, precision, recall = percentages(re.sub("Fraud is .*?:", "", output))
    assert precision > 2 * linear
    assert recall > 60
    assert 0.01 <= names["model"][-1].class_masses_[1] <= 0.03 + 1e-9


def check_rounding_shape(names, output):
    assert re.findall(r"area ([\d.]+), then ([\d.]+)", output) == [("1008.000000",) * 2] * 3
    in_disc = np.hypot(names["across"], names["down"]).ravel() < np.sqrt(1008 / np.pi)
    assert names["cross"][in_disc].mean() < 0.8
    assert names["states"][-1][in_disc].mean() > 0.95


def check_text(names, output):
    assert percentages(output)[0] > 85
    assert "['signals' 'algebra']" in output


def check_use_it_or_not(names, output):
    assert "Use skmbo: it is surely ahead" in output
    truth, trusted, estimate = names["truth"].to_numpy(), names["trusted"], names["estimate"]
    is_open, found = names["y"].isna().to_numpy(), names["model"].transduction_
    assert estimate.low < balanced_accuracy_score(truth[is_open], found[is_open]) < estimate.high
    for label, limit in ("fine", 0.02), ("fails", 0.2):
        assert np.mean(truth[trusted.rows[trusted.labels == label]] != label) < limit


def check_versus_label_spreading(names, output):
    ours, theirs = (np.array(row.split(), float) for row in re.findall(r"\[(.*)\]", output))
    assert (ours > theirs).all()


def check_zero_shot(names, output):
    alone, unaided, helped = percentages(output)[:3]
    assert alone + 5 < unaided < helped


def check_digits(output):
    assert 0.94 <= float(output.split()[0]) < 0.96
    assert "[8 9 8]" in output


def check_README(names, output):
    check_digits(output)
    assert 0.93 <= float(output.splitlines()[2]) < 0.98
    assert "'bottle': 'identifier', 'cellar': 'category', 'tasted': 'time'" in output


def check_guide(names, output):
    assert np.mean(names["model"].transduction_ == names["truth"]) > 0.96
    assert np.mean(names["growing"].transduction_ == names["truth"]) > 0.96
    assert names["search"].best_score_ > 0.85
    clubs = [side == "Mr. Hi" for _, side in names["club"].nodes(data="club")]
    assert np.mean((names["sides"] == "instructor") == clubs) > 0.9
    assert np.mean(names["network"].transduction_ == names["truth"]) > 0.9


def check_batches(names, output):
    page = SimpleNamespace(**names)
    is_new = page.site == "new"
    linear, told = (np.mean((each == page.truth)[is_new]) for each in (page.linear, page.found))
    assert linear + 0.1 < told
    assert page.score.low < told < page.score.high
    true = np.bincount(page.truth[is_new]) / is_new.sum()
    assert ((page.estimate.low < true) & (true < page.estimate.high)).all()
    assert np.mean(page.growing.transduction_ == page.truth) > 0.9
    assert np.mean(page.open_set.transduction_[is_new & (page.truth == 0)] == 99) > 0.5


def check_evidence(names, output):
    page = SimpleNamespace(**names)
    alone, unaided, helped, blank, both = (
        np.mean(found == page.truth)
        for found in (
            page.older.predict(page.X),
            page.unaided,
            *(model.transduction_ for model in (page.model, page.blank, page.both)),
        )
    )
    assert alone + 0.08 < unaided < helped
    assert min(blank, both) > 0.9
    assert "Row 100 has the class" in output


def check_input(names, output):
    assert np.mean(names["model"].transduction_ == names["grapes"]) > 0.9
    kinds = names["model"].column_kinds_
    assert (kinds["alcohol"], kinds["bottle"]) == ("scaled number", "identifier")


def check_validation(names, output):
    """Hold each recipe against the labels that it never saw."""
    page = SimpleNamespace(**names)
    X, truth = page.X[~page.labeled], page.truth[~page.labeled]
    ours, linear = page.model.predict_proba(X), page.linear.predict_proba(X)
    auc = roc_auc_score(truth, ours[:, 1])
    lead = roc_auc_score(truth, linear[:, 1]) - auc
    assert page.table["difference_low"][1] < lead < page.table["difference_high"][1]
    assert max(lead, page.table["difference"][1]) < 0
    f1 = f1_score(truth, page.model.predict(X))
    assert page.estimate.low < f1 < page.estimate.high
    for found in page.found, page.vouched:
        assert found.low[1] < truth.mean() < found.high[1]
    assert page.vouched.high[1] - page.vouched.low[1] < page.found.high[1] - page.found.low[1]
    assert len(page.trusted.rows) > 1000
    assert np.mean(page.trusted.labels != page.truth[page.trusted.rows]) < 0.03
    assert "of the classes [1]" in page.by_class.reason

    assert f1_score(truth, page.flagged) > f1 - 0.05 > 0.45
    for probabilities in page.calibrated, page.stacked:
        assert log_loss(truth, probabilities) < 1.03 * log_loss(truth, ours)
    for model in page.selected, page.voting, page.stacking, page.halving:
        assert model.classes_.tolist() == [0, 1]
        assert log_loss(truth, model.predict_proba(X)) < 0.9 * log_loss(truth, linear)
    assert page.linear_scores.mean() == pytest.approx(page.linear.score(X, truth), abs=0.03)
    assert roc_auc_score(page.y_known, page.out_of_fold[:, 1]) == pytest.approx(auc, abs=0.06)
    assert 0.7 < page.curve[0].mean() < page.curve[1].mean()


def check_label_spreading(names, output):
    before, after = map(float, output.split())
    assert after >= before > 0.8


def check_dynamics(names, output):
    masses, energies = zip(*(line.split()[-2:] for line in output.splitlines()), strict=True)
    assert list(map(float, masses)) == pytest.approx([0.9 + 0.2 * np.sqrt(2) + 0.4] * 3)
    assert (np.diff(list(map(float, energies))) < 0).all()


def check_gpu(names, output):
    check_digits(output)
    assert isinstance(names["neighbors"].indices, np.ndarray)


def check_scaling(names, output):
    assert np.mean(names["model"].transduction_ == names["load_digits"]().target) > 0.9
    assert "[0 1 2 3 4 5 6 7 8 9]" in output


def require_encoder():
    """Skip without the extra `benchmark`, or where the model hub cannot be reached."""
    hub, *_ = map(pytest.importorskip, ["huggingface_hub", "onnxruntime", "tokenizers"])
    try:
        hub.hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")
    except OSError as error:
        pytest.skip(f"the encoder cannot be fetched: {error}")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    if path.stem == "zero_shot":
        require_encoder()
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(path), run_name="__main__")
    globals()[f"check_{path.stem}"](names, capsys.readouterr().out)
    assert (tmp_path / f"{path.stem}.png").exists() == ("figure" in names)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=ON_DEVICE if path.stem == "gpu" else [])
        for path in PAGES
        if CODE.search(path.read_text("utf-8"))
    ],
)
def test_page(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(CODE.findall(path.read_text("utf-8"))), path.name, "exec"), names)
    globals()[f"check_{path.stem}"](names, capsys.readouterr().out)


def test_the_dynamics_page_names_tests_that_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/dynamics.md").read_text("utf-8"))
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert named
    assert [name for name in named if f"def {name}(" not in sources] == []


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+(?:\.py|/))`", page)
    tops = ROOT, ROOT / "skmbo"
    assert len(named) > 20
    assert [name for name in named if not any((top / name).exists() for top in tops)] == []
