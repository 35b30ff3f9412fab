"""Raw tables: words, times, gaps and identifiers, in every library and spelling."""

import io
import pickle
import pickletools
from datetime import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

from skmbo import MassConservingMBOClassifier as MBO
from skmbo import labeling, model_selection
from skmbo._input.columns import Column
from skmbo._input.tables import take_rows
from skmbo.plotting import LabelingDisplay
from tests.data import accuracy, digits, hide, orders
from tests.input.remedies import warning_of

FRAME, Y, TRUTH = orders()
N = len(FRAME)
MODEL = MBO().fit(FRAME, Y)
TEXT = FRAME.to_csv(index=False)
KINDS = {
    "order": "identifier",
    "invoice": "identifier",
    "amount": "scaled number",
    "weight": "scaled number",
    "items": "scaled number",
    "express": "scaled number",
    "region": "category",
    "size": "category",
    "placed": "time",
    "currency": "constant",
    "year": "constant",
    "notes": "empty",
}


def assert_as_clean(rows):
    model = MBO().fit(rows, Y)
    assert model.column_kinds_ == KINDS
    assert_allclose(model.label_distributions_, MODEL.label_distributions_, atol=1e-4)
    assert_allclose(MODEL.predict_proba(rows), MODEL.label_distributions_, atol=1e-4)


def test_each_column_is_told(Classifier):
    before = FRAME.copy()
    model = Classifier().fit(FRAME, Y)
    assert model.column_kinds_ == KINDS
    assert accuracy(model, TRUTH) > 0.85
    pd.testing.assert_frame_equal(FRAME, before)
    assert not hasattr(Classifier(), "column_kinds_")


def test_columns_that_are_left_out_change_nothing():
    used = [name for name, kind in KINDS.items() if kind not in ("identifier", "constant", "empty")]
    assert_array_equal(MBO().fit(FRAME[used], Y).label_distributions_, MODEL.label_distributions_)
    other = FRAME.assign(order="x", invoice=5, currency="USD", year=1999, notes="called twice")
    assert_array_equal(MODEL.predict_proba(other), MODEL.predict_proba(FRAME))


def test_the_labels_do_not_shape_the_graph():
    assert (MBO().fit(FRAME, hide(1 - TRUTH, 3)).graph_ != MODEL.graph_).nnz == 0


CONTAINERS = {
    "polars": lambda: pl.from_pandas(FRAME),
    "Arrow": lambda: pa.table(FRAME),
    "Arrow batch": lambda: pa.record_batch(FRAME),
    "Dask": lambda: dd.from_pandas(FRAME, npartitions=3),
    "Dask categories": lambda: dd.from_pandas(FRAME, npartitions=3).astype({"size": "category"}),
    "objects": lambda: FRAME.astype(object),
    "strings": lambda: FRAME.astype("string"),
    "nullable": FRAME.convert_dtypes,
    "Arrow types": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda: FRAME.astype({"region": "category", "placed": "category"}),
    "polars categories": lambda: pl.from_pandas(FRAME.astype({"region": "category"})),
    "Arrow categories": lambda: pa.table(FRAME.astype({"region": "category"})),
    "another zone": lambda: FRAME.assign(
        placed=FRAME.placed.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "pandas from CSV": lambda: pd.read_csv(io.StringIO(TEXT)),
    "polars from CSV": lambda: pl.read_csv(io.StringIO(FRAME.to_csv(index=False, na_rep="NA"))),
    "Arrow from CSV": lambda: pyarrow.csv.read_csv(io.BytesIO(TEXT.encode())),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_all_libraries_and_types_give_one_result(make):
    assert_as_clean(make())
    assert MODEL.score(make(), TRUTH) == MODEL.score(FRAME, TRUTH)


@pytest.mark.parametrize("rows", [FRAME.to_numpy(), FRAME.to_numpy().tolist()], ids=type)
def test_an_array_of_objects_is_a_table_too(rows):
    model = MBO().fit(rows, Y)
    assert model.column_kinds_ == dict(enumerate(KINDS.values()))
    assert_array_equal(model.label_distributions_, MODEL.label_distributions_)


def spelled(column, spell):
    return FRAME.assign(**{column: FRAME[column].map(spell, na_action="ignore")})


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "decimal commas": pd.read_csv(io.StringIO(FRAME.to_csv(index=False, decimal=","))),
    "dollars": spelled("amount", "${:,.2f}".format),
    "euros": spelled("amount", lambda number: european(number) + "\xa0€"),
    "a code": spelled("amount", "CHF {:_.2f}".format)
    .replace("_", "'", regex=True)
    .assign(order=FRAME.order),
    "percent": spelled("weight", lambda number: f"{100 * number:.0f} %"),
    "markers": FRAME.assign(weight=FRAME.weight.astype(object).fillna("?")),
    "blanks": FRAME.assign(region=FRAME.region.fillna(" ")),
    "TRUE": spelled("express", lambda flag: str(flag).upper()),
    "ones": FRAME.astype({"express": int}),
    "case and spaces": FRAME.assign(
        region=FRAME.region.where(np.arange(N) % 2 == 0, " " + FRAME.region.str.upper() + "\u200b")
    ),
} | {
    form: FRAME.assign(placed=FRAME.placed.dt.strftime(form))
    for form in (
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d-%b-%Y %H:%M",
        "%A, %B %d, %Y %H:%M",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
    )
}


@pytest.mark.parametrize("rows", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.filterwarnings(r"ignore:.*so '\?' in it was read as a gap")
def test_another_spelling_gives_the_clean_result(rows):
    assert_as_clean(rows)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "5,6", "7"], [1.234, 5.6, 7]),
        (["1,234", "5.6", "7"], [1234, 5.6, 7]),
        (["1.234", "1.234.567", "0,5"], [1234, 1234567, 0.5]),
        (["1 234,5", "−2", "1,5E3"], [1234.5, -2, 1500]),
        (["(1,200.50)", "-$3", "12,34,567"], [-1200.5, -3, 1234567]),
        (["1.5 kg", "2kg", "3"], [1.5, 2, 3]),
        (["40 m²", "55,5 m2", "7"], [40, 55.5, 7]),
        (["0 days 15:07:35", "-1 days +23:00:00", "1 day, 0:00:01.5"], [54455, -3600, 86401.5]),
        (["39:34", "0:01"], [39 * 3600 + 34 * 60, 60]),
        (["Feb-23", "Jan-00"], pd.to_datetime(["2023-02", "2000-01"]).as_unit("s").astype(int)),
        (["<0.5", "3+", "n/a", "-"], [0.5, 3, np.nan, np.nan]),
        (["13/01/1970", "02/01/1970"], [12 * 86400, 86400]),
        (["01/13/1970", "02/01/1970"], [12 * 86400, 31 * 86400]),
        (["Feb-1970", "1970-03", "2nd Jan 1970"], [31 * 86400, 59 * 86400, 86400]),
        (["9:30", "1:05 pm", "1970-01-01 02:00+01:00"], [34200, 47100, 3600]),
        ([datetime(1970, 1, 2), pd.Timestamp(0), pd.NaT], [86400, 0, np.nan]),
    ],
)
def test_cells_get_their_right_values(cells, expected):
    cells = np.array(cells, object)
    assert_allclose(Column.of(cells, "a", False, 16).read(cells, "a"), expected)


@pytest.mark.parametrize(
    "words",
    [
        "18-24 25-34 35-44",
        "1.2.3 1.10.0 2.0.1",
        "Mon Tue Sat",
        "A1 B2 C3",
        "<65 65+",
        "1 2 3a 4 5 6",
    ],
)
def test_codes_are_neither_numbers_nor_times(words):
    assert Column.of(np.array(words.split() * 9, object), "a", False, 16).kind == "category"


@pytest.mark.parametrize("spelling", ["pandas from CSV", "decimal commas", "%d/%m/%Y %H:%M"])
def test_one_row_that_is_read_alone_gets_its_answer_in_a_batch(spelling):
    rows = SPELLINGS.get(spelling, FRAME)
    header, *lines = rows.to_csv(index=False).splitlines()
    model = MBO().fit(pd.read_csv(io.StringIO("\n".join([header, *lines[:200]]))), Y[:200])
    alone = [pd.read_csv(io.StringIO(f"{header}\n{line}")) for line in lines[200:240]]
    assert len({tuple(map(str, row.dtypes)) for row in alone}) > 2
    found = np.concatenate(list(map(model.predict_proba, alone)))
    assert_allclose(found, model.predict_proba(FRAME[200:240]), atol=1e-5)


def test_later_rows_are_not_far_for_being_later():
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(200, size=2000), "D")
    rows = pd.DataFrame({"day": days, "x": rng.normal(size=2000)})
    truth = (rows.x > 0).to_numpy(int)
    model = MBO().fit(rows, hide(truth, 30))
    assert model.score(rows.assign(day=days + pd.Timedelta(days=1461)), truth) > 0.93


def test_thousands_that_pandas_took_for_decimals_are_named():
    text = "price;share\n" + "".join(f"{7 * k + k % 3:,};0.{k % 9}5\n" for k in range(N))
    text = text.translate(str.maketrans(",.", ".,"))
    rows, y = pd.read_csv(io.StringIO(text), sep=";"), np.arange(N) // 150
    warning_of(MBO().fit, rows, y, match="points in column 'price' may have marked thousands")
    rows = pd.read_csv(io.StringIO(text), sep=";", decimal=",", thousands=".")
    assert MBO(scale=False).fit(rows, y).score(rows, y) == 1


def test_one_cell_in_another_spelling_changes_no_other_row():
    rows = SPELLINGS["%d/%m/%Y %H:%M"]
    model, batch = MBO().fit(rows, Y), rows[FRAME.placed.dt.day <= 12]
    with pytest.warns(UserWarning, match="'placed' of X spells some times otherwise"):
        found = model.predict_proba(pd.concat([batch, rows[:1].assign(placed="12/25/2023")]))
    assert_allclose(found[:-1], model.predict_proba(batch), atol=1e-6)


def test_a_new_row_whose_thousands_became_decimals_is_named():
    model = MBO().fit(SPELLINGS["euros"], Y)
    warning_of(model.predict, FRAME[:1].assign(amount=1.234), match="may have marked thousands")


def test_unlabelled_rows_may_be_a_raw_dask_frame():
    known, others = (dd.from_pandas(FRAME[rows], npartitions=2) for rows in (Y >= 0, Y < 0))
    inside = model_selection.WithUnlabeled(MBO(), others).fit(known, Y[Y >= 0])
    assert np.mean(inside.predict(others) == MODEL.transduction_[Y < 0]) > 0.99


def test_an_unseen_category_favours_no_seen_one():
    rows = pd.DataFrame({"word": ["a", "b"] * 40, "x": np.repeat(np.linspace(0, 1, 40), 2)})
    model = MBO(n_neighbors=20).fit(rows, np.r_[[0, 1] * 40])
    assert_allclose(model.predict_proba(rows.assign(word="c")[20:25]), 0.5, atol=0.05)
    assert_array_equal(model.predict(rows.assign(x=rows.x + 0.01)), [0, 1] * 40)


@pytest.mark.parametrize("column", ["amount", "items", "express", "region", "size", "placed"])
def test_a_new_column_may_be_all_empty_in_any_type(column):
    with_gaps = FRAME.assign(**{column: FRAME[column].mask(np.arange(N) < 9)})
    expected = MODEL.predict_proba(with_gaps)[:9]
    for gap in np.nan, None, pd.NA, pd.NaT, "":
        assert_allclose(MODEL.predict_proba(FRAME[:9].assign(**{column: gap})), expected, atol=1e-5)
    nulls = pl.from_pandas(FRAME[:9]).with_columns(pl.lit(None).alias(column))
    assert_allclose(MODEL.predict_proba(nulls), expected, atol=1e-5)


RNG = np.random.default_rng(0)
IS_ONE, NOISE = TRUTH == 1, RNG.normal(size=(N, 2))
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * RNG.integers(100, size=N), "D")
SIGNALS = {
    "a gap": np.where(IS_ONE, np.nan, RNG.normal(size=N)),
    "a ticked box": np.where(IS_ONE, 1, np.nan),
    "a missing word": np.where(IS_ONE, None, RNG.choice(["a", "b"], N)),
    "a missing code": np.where(IS_ONE, None, [f"K{k}" for k in range(N)]),
    "the weekend": DAYS + pd.to_timedelta(RNG.integers(2, size=N) + 5 * IS_ONE, "D"),
    "the night": DAYS + pd.to_timedelta(RNG.integers(5, size=N) + 12 * IS_ONE, "h"),
    "a duration": pd.to_timedelta(RNG.random(N) + 2 * IS_ONE, "h"),
    "a code": pd.Categorical(2 * RNG.integers(4, size=N) + IS_ONE),
}


@pytest.mark.parametrize("column", SIGNALS.values(), ids=SIGNALS)
def test_what_tells_the_class_is_found(column):
    rows = pd.DataFrame(NOISE, columns=["a", "b"]).assign(c=column)
    model = MBO().fit(rows[:250], hide(TRUTH[:250], 30))
    assert model.score(rows[250:], TRUTH[250:]) > 0.95


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, pd.DataFrame, pl.DataFrame])
def test_gaps_among_pixels_cost_little(container):
    X, y, truth = digits()
    rows = container(np.where(np.random.default_rng(0).random(X.shape) < 0.03, np.nan, X))
    assert accuracy(model := MBO().fit(rows, y), truth) > 0.88
    assert model.score(container(X), truth) > 0.88
    assert MBO().fit(container(X), y).score(rows, truth) > 0.88


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_empty_rows_take_no_part(container):
    index = np.r_[-1, :100, -1, -1, 100:N, -1]
    rows, y = FRAME.reindex(index).reset_index(drop=True), np.r_[Y, -1][index]
    model = MBO().fit(container(rows), y)
    assert model.column_kinds_ == KINDS
    assert_allclose(model.label_distributions_[index >= 0], MODEL.label_distributions_, atol=1e-6)
    grown = MBO().fit(FRAME, Y).add_rows(container(rows[:1]))
    assert_allclose(grown.label_distributions_[:-1], MODEL.label_distributions_, atol=1e-6)


def test_a_weight_is_the_same_as_copies():
    counts, rows = np.arange(N) % 3, FRAME.drop(columns="order")
    weighted = MBO().fit(rows, Y, sample_weight=counts)
    copied = MBO().fit(rows.loc[rows.index.repeat(counts)], Y.repeat(counts))
    assert_allclose(weighted.predict_proba(rows), copied.predict_proba(rows), atol=1e-4)


def test_added_rows_are_read_as_the_first_were():
    model = MBO().fit(FRAME[:200], Y[:200])
    twin = pickle.loads(pickle.dumps(model)).add_rows(SPELLINGS["decimal commas"][200:], Y[200:])
    model.add_rows(FRAME[200:], Y[200:])
    assert_allclose(twin.label_distributions_, model.label_distributions_, atol=1e-5)
    assert accuracy(model, TRUTH) > 0.85
    n_vertices = (model.add_rows(FRAME[:5].assign(order="again")).graph_ > 0).sum(axis=1)[-5:]
    assert_array_equal(n_vertices, 1)  # each is joined to its original alone


def test_a_saved_model_holds_no_encoder():
    operations = pickletools.genops(pickle.dumps(MODEL, protocol=3))
    modules = {name.split()[0] for code, name, _ in operations if code.name == "GLOBAL"}
    assert {name for name in modules if not name.startswith("numpy")} == {"skmbo._classifiers"}
    loaded = pickle.loads(pickle.dumps(MODEL))
    assert loaded.column_kinds_ == KINDS
    assert_array_equal(loaded.predict_proba(FRAME), MODEL.predict_proba(FRAME))


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_tools_take_a_raw_frame(container):
    rows, grid = container(FRAME), {"scale": ["auto", False]}
    search = model_selection.TransductiveGridSearchCV(MBO(), grid, cv=2).fit(rows, Y)
    assert search.best_params_ == {"scale": "auto"}
    assert_array_equal(search.predict(rows), MODEL.transduction_)
    assert model_selection.compare([MBO()], rows, Y, cv=2)["score"][0] > 0.7
    known, others = container(FRAME[Y >= 0]), container(FRAME[Y < 0])
    if container is not pa.table:  # which would keep the index as a column
        inside = model_selection.WithUnlabeled(MBO(), others).fit(known, Y[Y >= 0])
        assert_allclose(inside.predict_proba(rows), MODEL.predict_proba(rows), atol=1e-3)
    drawn, expected = (LabelingDisplay.from_estimator(MODEL, each) for each in (rows, FRAME))
    assert_allclose(drawn.coordinates, expected.coordinates)
    assert np.ptp(drawn.coordinates) < 20  # in steps, and not in the unit of the amounts


def test_scikit_learns_search_and_the_labelling_tools_take_one_too():
    folds = model_selection.SemiSupervisedKFold(2)
    search = GridSearchCV(MBO(), {"n_neighbors": [10]}, cv=folds).fit(FRAME, Y)
    assert search.best_score_ > 0.7
    assert (Y[labeling.suggest_rows(search, 5)] == -1).all()
    with sklearn.config_context(transform_output="pandas"):
        assert_array_equal(MBO().fit(FRAME, Y).predict_proba(FRAME), MODEL.predict_proba(FRAME))


@pytest.mark.parametrize("positions", [[3, 150, 299], [299, 3, 150, 3]])
def test_rows_are_taken_from_a_dask_frame_with_their_types(positions):
    rows = dd.from_pandas(FRAME.astype({"items": "category"}), npartitions=3)
    expected = rows.compute().take(positions)
    pd.testing.assert_frame_equal(take_rows(rows, np.array(positions)).compute(), expected)


def test_free_text_is_refused_with_a_step_that_embeds_it():
    rng = np.random.default_rng(0)
    topics = [[f"{letter}word{k}" for k in range(20)] for letter in "ab"]
    rows = FRAME.assign(review=[" ".join(rng.choice(topics[k], 8)) for k in TRUTH])
    with pytest.raises(ValueError, match="free text in column 'review'") as caught:
        MBO().fit(rows, Y)
    names = {each.__name__: each for each in (make_column_transformer, make_pipeline)}
    names |= {"TfidfVectorizer": TfidfVectorizer, "TruncatedSVD": TruncatedSVD}
    step = eval(str(caught.value).split("classifier: ")[1].rstrip("."), names)
    assert make_pipeline(step, MBO()).fit(rows, Y).score(rows, TRUTH) > 0.97
    long_names = np.array(["food and drink for the home", "tools and parts for the car"])
    assert MBO().fit(FRAME.assign(kind=long_names[TRUTH]), Y).column_kinds_["kind"] == "category"


def test_what_is_ambiguous_is_refused_by_its_column():
    days = pd.Series([f"{1 + k % 12:02}/{1 + k % 11:02}/2024" for k in range(N)])
    with pytest.raises(ValueError, match=r"'day' of X has dates such as '02/02|day or the month"):
        MBO().fit(FRAME.assign(day=days), Y)
    with pytest.raises(ValueError, match=r"'placed' of X has dates such as '01/02/2024'"):
        MODEL.predict(FRAME[:1].assign(placed="01/02/2024"))
    with pytest.raises(ValueError, match=r"'amount' of X has numbers such as '1,234'.*thousands="):
        MODEL.predict(FRAME[:1].assign(amount="1,234"))
    # Another column of the file tells the order.
    assert MBO().fit(SPELLINGS["%d/%m/%Y %H:%M"].assign(day=days), Y).column_kinds_["day"] == "time"


def test_a_cell_that_cannot_be_read_is_named():
    rows = FRAME.astype({"amount": object})
    rows.loc[3, "amount"] = "12o.5"
    for call in MODEL.predict, lambda rows: MBO().fit(rows, Y):
        warning_of(call, rows, match="Column 'amount' of X holds numbers, so '12o.5' in it was")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FRAME[["order", "notes"]], r"No column .* \(empty: 'notes'; identifier: 'order'\)"),
        (FRAME[["notes"]].assign(more=None), "All cells of X are empty"),
        (pd.read_csv(io.StringIO(FRAME.to_csv(index=False, sep=";"))), "as sep=';'"),
        (pd.DataFrame({"a;b": np.arange(N) % 7}), "as sep=';'"),
        (FRAME.assign(vector=list(NOISE)), "lists in column 'vector'.*numpy.stack"),
        (pl.DataFrame({"vector": NOISE, "x": NOISE[:, 0]}), "lists in column 'vector'"),
        (
            FRAME.assign(amount=FRAME.amount.mask(FRAME.index == 3, -np.inf)),
            "infinity in column 'amount', at row 3",
        ),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        MBO().fit(rows, Y)


def test_the_tags_say_what_is_taken(Classifier):
    for params, is_taken in ({}, True), ({"affinity": "precomputed"}, False):
        tags = get_tags(Classifier(**params)).input_tags
        assert tags.allow_nan == tags.string == tags.categorical == is_taken
